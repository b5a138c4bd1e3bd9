import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxfade as jf
from jaxfade.core.closure import capture
from jaxfade.core.plan import realisation_shapes
from jaxfade.core.stream import cursor_at
from jaxfade.montecarlo import runner, schedule
from jaxfade.montecarlo.step import step
from tests.helpers import close, compilations, key, sigmas
from tests.montecarlo import worker
from tests.montecarlo.worker import line
from tests.montecarlo.worker import several as metric


@pytest.mark.parametrize(("chunk", "devices"), [(None, 0), (1, 0), (77, 1), (77, 2), (400, 4)])
def test_any_chunk_and_any_mesh_give_the_batch_statistics(chunk, devices):
    mesh = Mesh(np.array(jax.devices()[:devices]), ("d",)) if devices else None
    result = jf.monte_carlo(key(), line(), metric, 1103, chunk=chunk, mesh=mesh)
    assert result.count == 1103
    for name, values in jax.vmap(metric)(line().sample(key(), (1103,))).items():
        values = np.asarray(values).astype(complex)
        close(result.mean[name], values.mean(0), rtol=1e-5)
        close(result.standard_error[name], values.std(0, ddof=1) / np.sqrt(1103), rtol=1e-5)


def test_float32_stays_right_over_many_realisations_at_any_scale():
    def scaled(h):
        return {"offset": 1000 + h[0].real, "tiny": 1e-25 * abs(h[0]) ** 2, "fixed": 0.1}

    count = 30_000_000
    result = jf.monte_carlo(key(), jf.DenseField([[0.0]], jf.Isotropic()), scaled, count)
    for name, mean, deviation in [("offset", 1000, 0.5**0.5), ("tiny", 1e-25, 1e-25)]:
        close(result.standard_error[name], deviation / np.sqrt(count), rtol=2e-3)
        assert abs(result.mean[name] - mean) < sigmas(2) * result.standard_error[name]
    close(result.mean["fixed"], 0.1, rtol=1e-6)


def test_nan_is_counted_left_out_and_reported():
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = jf.monte_carlo(key(), line(), lambda h: jnp.sqrt(h.real), 500)
    values = np.asarray(line().sample(key(), (500,)).real)
    close(result.nan_count, (values < 0).sum(0))
    close(result.mean, np.sqrt(values.clip(0)).sum(0) / (values >= 0).sum(0), rtol=1e-5)


def test_it_stops_at_the_wanted_precision_but_not_on_an_unseen_event():
    result = jf.monte_carlo(key(), line(), lambda h: abs(h[0]) ** 2, 1e12, chunk=16, rtol=4e-3)
    assert 1 / 4e-3**2 * 0.9 < result.count < 1 / 4e-3**2 * 1.1 * 1.125
    with pytest.warns(UserWarning, match="ran out"):
        never = jf.monte_carlo(key(), line(), lambda h: abs(h[0]) < 0, 5000, chunk=1, rtol=0.5)
    assert never.count == 5000


def test_a_second_call_does_not_recompile():
    def below(threshold, h):
        return jf.outage(abs(h), threshold)

    for each, other in [(metric, metric), (jax.tree_util.Partial(below, t) for t in (0.1, 0.2))]:
        jf.monte_carlo(key(0), line(3.0), each, 100)
        with compilations() as seen:
            jf.monte_carlo(key(1), line(8.0), other, 54_321)
        assert not seen


def test_the_sharded_step_gathers_nothing():
    plan = jf.PlaneWaveSeries(jf.Grid((8, 8), 0.25))._plan()
    arguments = jax.tree_util.Partial(worker.metric), cursor_at(key(), 0), np.uint32(99)
    program = step.lower(plan, *arguments, 8, jf.device_mesh()).compile().as_text()
    assert "all-reduce" in program
    assert "all-gather" not in program


def test_progress_is_shown(capsys):
    jf.monte_carlo(key(), line(), metric, 100, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_metric_is_read_afresh_and_a_changed_number_does_not_recompile():
    def rate(h):
        return jnp.sum(weights * jnp.log2(1 + snr * abs(h) ** 2))

    weights, power = np.ones(6), abs(np.asarray(line().sample(key(), (500,)))) ** 2
    for snr in (1.0, 10.0, 100.0):
        weights[0] = snr
        with compilations() as seen:
            result = jf.monte_carlo(key(), line(), rate, 500)
        close(result.mean, np.log2(1 + snr * power).mean(0) @ weights, rtol=1e-5)
        assert bool(seen) == (snr == 1)


def test_threads_change_no_bit_and_not_where_a_run_stops(x64):
    one, four = (
        jf.monte_carlo(key(), line(), metric, 1e9, chunk=64, rtol=0.02, threads=n) for n in (1, 4)
    )
    assert one.count < 1e6
    chex.assert_trees_all_equal(vars(one), vars(four))


def test_a_metric_that_calls_lapack_on_a_batch_runs_on_one_thread():
    for function, threads in [(lambda h: jnp.linalg.inv(jnp.diag(h)), 1), (metric, 4)]:
        assert runner_for(line(), function, 100, threads=4)._thread_count() == threads


@pytest.mark.parametrize("mesh", [None, jf.device_mesh()], ids=["threads", "mesh"])
def test_no_hits_is_not_precision(mesh):
    def rare(h):
        hit = jf.outage(abs(h[0]) ** 2, 1e-12)
        return {"outage": hit, "reliability": 1 - hit, "capped": jnp.minimum(1 + abs(h[0]), 0.3)}

    def run(count, **goal):
        with pytest.warns(jf.JaxfadeWarning, match="never varied") as seen:
            result = jf.monte_carlo(key(), line(), rare, count, chunk=50, mesh=mesh, **goal)
        assert (result.count == count) == ("ran out" in str(seen[0].message))
        return result

    unmet = run(20_000, atol=1e-7, rtol=1e-7)
    assert unmet.count == 20_000
    bound = 1 - 0.05 ** (1 / 20_000)
    errors = {"outage": bound / 2, "reliability": bound / 2, "capped": 0.3 * bound / 2}
    chex.assert_trees_all_close(unmet.standard_error, errors, rtol=2e-3)
    assert 3000 <= run(10**9, atol=1e-3).count < 3500


def runner_for(field, function, count, threads=None):
    measure = capture(function, realisation_shapes(field._plan()))
    return runner.Runner(field._plan(), measure, cursor_at(key(), 0), count, None, None, threads)


def test_an_accelerators_chunk_suits_the_count_and_the_metrics_scratch(monkeypatch):
    def square(h):
        outer = jnp.outer(jnp.tile(h, 40), jnp.tile(h, 40))
        return abs(outer @ outer).sum()

    monkeypatch.setattr(schedule, "accelerator_bytes", lambda mesh: 60 * 2**30)
    assert runner_for(line(), metric, 1000).chunk == 1024
    assert 15 * 2**30 / 8 < runner_for(line(), square, 10**9)._program.scratch_bytes <= 15 * 2**30


def test_a_run_goes_on_with_half_the_chunk_after_running_out_of_memory(monkeypatch):
    expected, compiled, chunks = jf.monte_carlo(key(), line(), metric, 1103), runner.precompiled, []

    def small_card(function, arguments, chunk, mesh):
        def run_out(*arguments):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

        chunks.append(chunk)
        if chunk > 512:
            return runner.Precompiled(run_out, 0, 1)
        return compiled(function, arguments, chunk, mesh)

    monkeypatch.setattr(schedule, "accelerator_bytes", lambda mesh: 2**33)
    monkeypatch.setattr(runner, "precompiled", small_card)
    result = jf.monte_carlo(key(), line(), metric, 1103)
    assert chunks == [2048, 1024, 512]
    chex.assert_trees_all_close(vars(result), vars(expected), rtol=1e-5)
