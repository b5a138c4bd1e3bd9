import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.montecarlo import driver, identity
from tests.helpers import ROOT, close, key
from tests.montecarlo import worker
from tests.montecarlo.worker import line
from tests.montecarlo.worker import several as metric


def test_a_checkpoint_extends_a_run_and_refuses_another(tmp_path):
    path = tmp_path / "run.npz"
    jf.monte_carlo(key(), line(), metric, 300, checkpoint=path)
    longer = jf.monte_carlo(key(), line(), metric, 900, checkpoint=path)
    close(longer.mean["power"], jf.monte_carlo(key(), line(), metric, 900).mean["power"], 1e-6)
    saved = path.read_bytes()
    for arguments, cause in [
        ((key(1), line(), metric, 900), "another key"),
        ((key(), line(3.001), metric, 900), "another field"),
        ((key(), line(spacing=0.31), metric, 900), "another field"),
        ((key(), line(), jnp.abs, 900), "another metric shape"),
        ((key(), line(), lambda h: metric(2 * h), 900), "another metric"),
        ((key(), line(), metric, 899), "at least the 900"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jf.monte_carlo(*arguments, checkpoint=path)
    assert path.read_bytes() == saved
    place = saved.index(longer.mean["power"].tobytes())
    flipped = saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :]
    for damaged in (b"", b"text", saved[:-40], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jf.monte_carlo(key(), line(), metric, 900, checkpoint=path)
        assert path.read_bytes() == damaged


@pytest.fixture
def long_runs(monkeypatch):
    """As if a checkpoint held far more than can be drawn again."""
    monkeypatch.setattr(driver, "_VALUES_AGAIN", 0)


def below(threshold):
    limits = np.array([threshold, 2 * threshold])
    return lambda h: jf.outage(abs(h) ** 2, limits)


def run(metric, count, **options):
    return jf.monte_carlo(key(), line(), metric, count, checkpoint="run.npz", **options).mean


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_two_metrics_are_never_blended(wrap, long_runs):
    run(wrap(below(0.1)), 1000)
    for _ in range(2):
        with pytest.raises(ValueError, match="another metric"):
            run(wrap(below(0.1001)), 2000)
    close(run(wrap(below(0.1)), 2000), jf.monte_carlo(key(), line(), below(0.1), 2000).mean, 1e-6)


def test_rewritten_code_resumes_on_the_users_word_if_its_numbers_agree(long_runs):
    run(below(0.1), 1000)
    with pytest.raises(ValueError, match="same_metric=True"):
        run(jax.jit(below(0.1)), 2000)
    with pytest.raises(ValueError, match="another metric"):
        run(below(1.0), 2000, same_metric=True)
    run(jax.jit(below(0.1)), 2000, same_metric=True)


@pytest.fixture
def format_1():
    Path("run.npz").write_bytes((Path(__file__).parent / "format_1.npz").read_bytes())


def test_a_short_checkpoint_of_format_1_is_checked_whole(format_1):
    field = jf.PlaneWaveSeries(jf.Grid((16, 16), 0.5))
    with pytest.raises(ValueError, match="another metric"):
        jf.monte_carlo(key(5), field, lambda h: worker.metric(1.1 * h), 2000, checkpoint="run.npz")
    close(worker.study(2000, checkpoint="run.npz"), worker.study(2000), rtol=1e-5)


def test_a_long_one_resumes_and_its_doubt_is_never_forgotten(format_1, long_runs):
    for count in (2000, 3000):
        with pytest.warns(jf.JaxfadeWarning, match="the first 1,000 realisations"):
            close(worker.study(count, checkpoint="run.npz"), worker.study(count), rtol=1e-5)
    worker.study(3000, checkpoint="run.npz", same_metric=True)
    worker.study(4000, checkpoint="run.npz")


def test_another_processor_may_round_a_realisation_differently(monkeypatch, long_runs):
    run(below(0.1), 1000)
    probe = identity._probe
    monkeypatch.setattr(
        identity, "_probe", lambda x: [v + 6e-3 * (np.shape(x) == (1, 6)) for v in probe(x)]
    )
    with pytest.raises(ValueError, match="first realisation differs"):
        run(below(0.1), 2000)
    monkeypatch.setattr(identity, "_hardware", lambda: ["another"])
    run(below(0.1), 2000)


def start(*arguments):
    command = [sys.executable, "-m", "tests.montecarlo.worker", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    path = tmp_path / "run.npz"
    with start(10**12, path) as process:
        deadline = time.monotonic() + 120
        while not path.exists() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    with np.load(path) as saved:
        count = json.loads(saved["header"].item())["done"] + 150_000
    close(worker.study(count, checkpoint=path), worker.study(count), rtol=1e-7)


def test_an_interrupt_ends_a_run_on_several_threads(tmp_path):
    with start(10**12, tmp_path / "run.npz") as process:
        while not (tmp_path / "run.npz").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(60) == -signal.SIGINT
        finally:
            process.kill()


def test_two_processes_give_the_answer_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(5001, tmp_path / "run.npz", port, rank) for rank in range(2)]
    try:
        outputs = [process.communicate(timeout=150)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for output in outputs:
        close(json.loads(output.splitlines()[-1]), worker.study(5001), rtol=1e-5)
