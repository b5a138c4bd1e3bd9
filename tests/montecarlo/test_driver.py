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
from jax.sharding import Mesh

import jaxfade as jf
from jaxfade.core.stream import cursor_at
from jaxfade.montecarlo.step import step
from tests.helpers import ROOT, close, compilations, key, sigmas
from tests.montecarlo import worker


def line(concentration=3.0, spacing=0.3):
    return jf.PlaneWaveSeries(jf.Grid(6, spacing), jf.VonMises(1.0, concentration))


def metric(h):
    return {"power": abs(h) ** 2, "pair": h[0] * jnp.conj(h[1]), "fade": abs(h[0]) < 0.3}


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
    assert 1 / 4e-3**2 * 0.9 < result.count < 1 / 4e-3**2 * 1.1 + 16 * 1024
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
        ((key(), line(), metric, 899), "at least the 900"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jf.monte_carlo(*arguments, checkpoint=path)
    assert path.read_bytes() == saved
    with pytest.warns(UserWarning, match="metric's code"):
        jf.monte_carlo(key(), line(), lambda h: metric(2 * h), 900, checkpoint=path)
    place = saved.index(longer.mean["power"].tobytes())
    flipped = saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :]
    for damaged in (b"", b"text", saved[:-40], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            jf.monte_carlo(key(), line(), metric, 900, checkpoint=path)
        assert path.read_bytes() == damaged


@pytest.mark.filterwarnings("ignore:the metric's code")
def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parent / "format_1.npz").read_bytes())
    close(worker.study(2000, checkpoint=path), worker.study(2000), rtol=1e-5)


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
