"""The time of `tail_probability` beside its rivals', and the memory of `expectation`."""

import functools

import jax
import numpy as np
from scipy import optimize

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import row, table
from benchmarks.study_peers import log_dets, white
from benchmarks.tails import CASES, SNR, capacity, modes


def weighted(draw):
    """The mean of importance weights and its standard error, once that is under 10% of it."""
    weights = draw()
    while not (error := weights.std() / len(weights) ** 0.5) < 0.1 * weights.mean():
        weights = np.append(weights, draw())
    return weights.mean(), error


def tilted_branches(threshold):
    """Importance sampling for this event alone: an exponential tilt of each mode's power."""
    rng, powers = harness.generator(0), modes(8, 0.125)[0].clip(0)
    tilt = optimize.brentq(lambda s: np.sum(powers / (1 + s * powers)) - threshold, 0, 1e9)

    def draw():
        gain = rng.exponential(size=(1000, len(powers))) @ (powers / (1 + tilt * powers))
        return (gain < threshold) * np.exp(tilt * gain - np.log1p(tilt * powers).sum())

    return weighted(draw)


def shrunk_link(threshold, rows=64, columns=8):
    """Likewise, with independent entries whose power is cut until half the links fail."""
    rng = harness.generator(0)

    def bits(noise, power):
        return log_dets(noise * (power * SNR / columns / 2) ** 0.5) / np.log(2)

    pilot = white(rng, rows, 32, columns)
    power = optimize.brentq(lambda p: bits(pilot, p).mean() - threshold, 0.1, 1, rtol=1e-3)

    def draw():
        noise = white(rng, rows, 256, columns)
        energy = np.sum(abs(noise) ** 2, axis=(0, 2), dtype=float) / 2
        ratios = np.exp(rows * columns * np.log(power) + (1 - power) * energy)
        return (bits(noise, power) < threshold) * ratios

    return weighted(draw)


# Each case, with the draws on which plain Monte Carlo is timed, and a sampler made for it.
RIVALS = {
    "8 branches at spacing 0.125": (20_000_000, tilted_branches),
    "capacity, 64 x 8": (200_000, shrunk_link),
}


def speed(rivals=RIVALS, rounds=2):
    table(
        "An outage of 1e-9 to 10%, on every core",
        *("event", "estimate", "evaluations", "seconds", "compiling, s"),
        *("`monte_carlo`, ns a draw", "its 1e11 draws, extrapolated, s", "ratio, extrapolated"),
        *("importance sampling derived for the event, s", "its estimate"),
    )
    for name, (count, tailored) in rivals.items():
        case, key = CASES[name](), jax.random.key(0)
        contenders = {
            "ours": functools.partial(case.run, key),
            # Counting the failures alone would warn that there were none, and is no faster.
            "plain": functools.partial(jf.monte_carlo, key, case.field, case.statistic, count),
            "tailored": functools.partial(tailored, case.threshold),
        }
        ours, plain, expert = harness.race(contenders, rounds).values()
        result, (mean, error) = ours.result, expert.result
        needed = plain.median / count / (case.probability * 0.1**2)
        row(
            name,
            f"{result.probability:.2e} ± {result.standard_error / result.probability:.0%}",
            f"{result.evaluations:.1e}",
            ours.per(1, unit=1),
            f"{ours.warm_up:.1f}",
            plain.per(count),
            f"{needed:,.0f}",
            f"{needed / ours.median:,.0f}x",
            expert.per(1, unit=1),
            f"{mean:.2e} ± {error / mean:.0%}",
        )


def memory():
    def ergodic(positions, count):
        array = jf.DenseField(positions, jf.Isotropic())
        return jf.expectation(jax.random.key(0), jf.MimoChannel(array, array), capacity, count)

    title = "Scratch memory of the gradient of an 8 x 8 link's capacity in the positions"
    table(title, "realisations", "MB")
    for count in (10**5, 10**6, 10**7):
        gradient = jax.jit(jax.grad(functools.partial(ergodic, count=count)))
        program = gradient.lower(0.3 * np.arange(8.0)[:, None]).compile()
        row(f"{count:,}", f"{program.memory_analysis().temp_size_in_bytes / 1e6:.2f}")


def main():
    speed()
    memory()
