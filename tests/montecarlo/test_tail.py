"""`tail_probability` against closed forms, and on statistics that it cannot follow.

Each new statistic costs a compilation, so the cases share a few whose numbers change.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfade as jf
from jaxfade.core.closure import capture
from jaxfade.extend.conformance import lowered_for_cuda
from jaxfade.montecarlo.subset_chains import Walker, advance, top_rung
from jaxfade.montecarlo.subset_problem import Watch, read_problem
from jaxfade.montecarlo.subset_switches import with_switches
from tests.helpers import close, compilations, key

ONE, PAIR = jf.Noise(), jf.Noise(2)


def power(h):
    return h.real**2 + h.imag**2


def combined(h):
    return power(h).sum()


def fade(h):
    return abs(h) ** 2


def shaped(direct=0.0, second=0.0, offset=0.0, step=0.0, nan_below=np.nan):
    """A power, which may have a direct part, a second factor, an offset, steps and NaN."""

    def statistic(h):
        gain = power(h[0] + direct) * jnp.where(second > 0, power(h[1]), 1.0)
        stepped = jnp.where(step > 0, jnp.floor(gain / step), gain)
        return jnp.where(gain < nan_below, jnp.nan, offset + stepped)

    return statistic


def assert_right(result, expected):
    assert result.converged
    assert np.all(result.standard_error < 0.1 * result.probability)
    assert np.all(abs(result.probability - expected) < 4 * result.standard_error)


def unconverged(match, *arguments, **options):
    with pytest.warns(jf.JaxfadeWarning, match=match):
        result = jf.tail_probability(key(), PAIR, *arguments, **options)
    assert not result.converged
    assert match in result.message
    return result


def test_eight_correlated_branches_fail_once_in_a_billion():
    # The threshold comes from the partial fractions of the eigenvalues, at 80 digits.
    line, threshold = jf.DenseField(jf.Grid(8, 0.125), jf.Isotropic()), 1.465473e-2
    result = jf.tail_probability(key(), line, combined, threshold)
    assert_right(result, 1e-9)
    assert result.evaluations < 2e6


def test_thresholds_in_any_shape_give_a_curve_and_nothing_recompiles():
    jf.tail_probability(key(), PAIR, shaped(), 1.0)
    thresholds = np.array([[1e-3, 1e3, 1e-7], [1.0, 1e-3, 1e-5]])
    with compilations() as seen:
        result = jf.tail_probability(key(), PAIR, shaped(direct=2.0), thresholds)
    assert not seen
    assert_right(result, stats.ncx2.cdf(2 * thresholds, 2, 8))


def test_the_upper_tail():
    result = jf.tail_probability(key(), PAIR, shaped(), -np.log(1e-11), upper=True)
    assert_right(result, 1e-11)


def test_a_cascade_keeps_the_narrow_ends_of_its_event():
    result = jf.tail_probability(key(), PAIR, shaped(second=1.0), 1e-8)
    assert_right(result, 1 - 2e-4 * special.k1(2e-4))


def test_estimates_are_unbiased_and_their_errors_honest():
    runs = [jf.tail_probability(key(seed), ONE, fade, 0.01) for seed in range(20)]
    misses = [(run.probability + np.expm1(-0.01)) / run.standard_error for run in runs]
    assert abs(np.mean(misses)) < 3.5 / np.sqrt(20)
    assert 0.55 < np.std(misses) < 1.6


def hops(h, margin):
    """A lone antenna with a margin, and three that are combined."""
    return margin * power(h["lone"]), combined(h["many"])


HOPS, DEEP = {"lone": ONE, "many": jf.Noise(3)}, special.gammaincinv(3, 1e-6)


def relay(margin=1e20, blocked_above=np.inf):
    def statistic(h):
        loss = jnp.where(h["lone"].real > blocked_above, 0.01, 1.0)
        return loss * jnp.sort(jnp.array(hops(h, margin)))[0]

    return statistic


def test_a_hidden_cause_is_found_and_shows_in_the_examples():
    # Each cause has probability 1e-6, but the lone antenna is hardly ever the weaker one.
    result = jf.tail_probability(key(), HOPS, relay(margin=1e6 * DEEP), DEEP, examples=200)
    assert_right(result, 2e-6)
    examples = jax.device_get(result.examples)
    lone, many = power(examples["lone"]) < 1.001e-6, power(examples["many"]).sum(1) < DEEP
    assert len(lone) == 200
    assert np.all(lone | many)
    assert abs(lone.mean() - 0.5) < 0.15


def test_a_rare_blockage_is_found_at_every_threshold_and_a_switch_that_stays_off_is_no_fault():
    thresholds = DEEP * np.array([1, 4])
    statistic = relay(blocked_above=stats.norm.isf(1e-5) / np.sqrt(2))
    result = jf.tail_probability(key(), HOPS, statistic, thresholds)
    assert_right(
        result, special.gammainc(3, thresholds) + 1e-5 * special.gammainc(3, 100 * thresholds)
    )


def test_given_causes_need_only_be_rough():
    def smooth_minimum(h):
        lone, many = hops(h, 1e6 * DEEP)
        return 1 / abs(1 / lone + 1j / many)

    result = jf.tail_probability(
        key(), HOPS, smooth_minimum, DEEP, causes=lambda h: hops(h, 2e6 * DEEP)
    )
    assert_right(result, 2e-6)


def in_a_while_loop(x):
    def turn(state):
        return state[0] + 1, jnp.minimum(state[1], x[state[0]])

    return jax.lax.while_loop(lambda state: state[0] < 3, turn, (0, jnp.inf))[1]


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: jnp.log2(jnp.minimum(x[:2], x[1:]).min()),
        lambda x: jnp.where(x[2] < x[1], x[2], x[1]),
        lambda x: x[jnp.argmin(x)],
        lambda x: jax.lax.top_k(-x, 1)[0][0],
        lambda x: 1 / (jnp.ones(3) @ (1 / x)),
        lambda x: x[1] / (1 + 1 / x[2]),
        lambda x: jnp.logaddexp(-x[1], -x[2]),
        lambda x: jax.lax.scan(lambda low, hop: (jnp.minimum(low, hop), low), jnp.inf, x)[0],
        lambda x: jax.lax.cond(x[0] > 0, jnp.min, lambda x: x[0], x),
        jax.checkpoint(in_a_while_loop),
    ],
)
def test_a_switch_shows_a_hop_that_has_become_the_weakest(statistic):
    states = np.array([[2, 1, 1e6], [2, 1, 1e3], [2, 1, 0.1]], np.float32)
    captured = capture(statistic, states[0])
    both = jax.jit(jax.vmap(lambda x: (statistic(x), *with_switches(captured, x))))
    expected, values, switches = jax.device_get(both(states))
    close(values, expected, rtol=1e-6)
    on, gaps = switches.low <= switches.high, switches.low - switches.high
    assert np.any(on[2] & ~on[1] & (gaps[0] > gaps[1]))


def test_a_mesh_gives_the_same_bits():
    alone = jf.tail_probability(key(), ONE, fade, 0.01)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[1::-1]), ("batch",))
    shared = jf.tail_probability(key(), ONE, fade, 0.01, mesh=mesh)
    assert (shared.probability, shared.evaluations) == (alone.probability, alone.evaluations)


def test_steps_that_can_be_seen_are_followed():
    result = jf.tail_probability(key(), PAIR, shaped(step=1e-4), [1, 3])
    assert_right(result, [1e-4, 3e-4])


def test_a_table_of_rates_is_not_taken_for_rounding():
    rates, edges = jnp.array([0.15, 0.38, 0.88, 1.48]), jnp.array([0.01, 0.1, 1.0])
    result = jf.tail_probability(key(), PAIR, lambda h: rates[jnp.sum(power(h[0]) > edges)], 0.38)
    assert_right(result, -np.expm1(-0.01))


@pytest.mark.parametrize(
    ("numbers", "threshold", "reason"),
    [
        ({"step": 1e9}, -0.5, "flat"),
        ({"offset": 5.0}, 4.0, "bounded"),
        ({"offset": 1.0}, 1 + 1e-7, "rounding"),
        ({"offset": 3e6 + 0.25}, 3e6 + 1, "rounding"),
        ({"direct": 1.0}, 1e-16, "rounding"),
        ({"nan_below": np.inf}, 1.0, "NaN"),
    ],
)
def test_an_event_out_of_reach_gives_nan_and_a_reason(numbers, threshold, reason):
    result = unconverged(reason, shaped(**numbers), threshold)
    assert np.isnan([result.probability, result.standard_error]).all()


def test_nan_on_the_way_spoils_convergence():
    assert unconverged("NaN in", shaped(nan_below=1e-4), 1e-3).probability > 0


def test_the_cap_holds_and_keeps_the_thresholds_that_it_can(capsys):
    result = unconverged("ran out", shaped(), [1e-9, 0.1], max_evaluations=2e5, progress=True)
    assert result.evaluations <= 2e5
    assert np.isnan(result.probability[0])
    close(result.probability[1], -np.expm1(-0.1), atol=4 * result.standard_error[1])
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("field", "statistic", "threshold", "match"),
    [
        (PAIR, abs, 1.0, "statistic must return one real number"),
        (PAIR, jnp.sum, 1.0, "complex64"),
        (PAIR, combined, [], "at least one"),
        (PAIR, combined, 1e-50, "logarithm"),
        (jf.Noise(10**6), combined, 1.0, "past the limit"),
    ],
)
def test_bad_requests_are_refused(field, statistic, threshold, match):
    with pytest.raises(ValueError, match=match):
        jf.tail_probability(key(), field, statistic, threshold)


def test_the_chains_lower_for_cuda():
    problem = read_problem(PAIR._plan(), combined, None, False)
    watch = Watch(np.ones(6, np.int32), *np.ones((2, 6), np.float32))
    walker = Walker(problem._replace(watch=watch), np.zeros(2, np.uint32), 0)
    leaves, structure = jax.tree.flatten(walker._arguments(top_rung(4), [0] * 4, [0] * 3))
    lowered_for_cuda(lambda *given: jax.tree.leaves(advance(*structure.unflatten(given))), *leaves)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: jf.tail_probability(key(), PAIR, combined, 1.0))()
