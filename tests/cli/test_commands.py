import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import jaxfade as jf
from benchmarks.scenes import snapshots
from jaxfade.cli import cache, draw, main
from tests.helpers import close, key, sigmas

SAMPLE = "sample --shape 6 4 --spacing 0.25 --count 5 --quiet"
SHADOW = "shadow --shape 12 10 --spacing 5 --quiet"


@pytest.fixture
def run(capsys):
    def run(command):
        assert main([*command.split(), "--json"]) == 0, capsys.readouterr().err
        return json.loads(capsys.readouterr().out)

    return run


def test_sample_streams_the_librarys_realisations_into_every_format(run, monkeypatch):
    monkeypatch.setattr(draw, "_BATCH_VALUES", 48)
    expected = jf.PlaneWaveSeries(jf.Grid((6, 4), 0.25), padding=2).sample(key(7), 5)
    for name in ("h.npy", "h.npz", "h.mat"):
        run(f"{SAMPLE} --seed 7 --padding 2 --output {name}")
    for stored in (np.load("h.npy"), np.load("h.npz")["h"], scipy.io.loadmat("h.mat")["h"]):
        assert stored.dtype == np.complex64
        close(stored, expected, atol=1e-5)


def test_sample_reports_the_errors_of_each_method(run, capsys):
    metres = "--shape 16 16 --spacing 0.025 --frequency 2997924580 --count 400 --output h.npy"
    exact = run(f"sample {metres} --method exact")
    assert exact["covariance_error"] < 1e-4
    # Each snapshot alone would estimate a correlation with a standard error below 1.
    assert exact["sample_correlation_error"] < sigmas(81) / np.sqrt(400)
    assert main(f"sample {metres}".split()) == 0
    printed = capsys.readouterr()
    assert "400/400" in printed.err
    assert "wraps around" in printed.out
    close(float(printed.out.split("edge to edge")[0].splitlines()[-1].split()[0]), 0.6, atol=0.01)


def test_clusters_survive_sample_fit_sample_fit_in_matlab_files(run):
    truth = [(30, 20, 40, 0.7), (50, -120, 15, 0.3)]
    clusters = " ".join("--cluster {} {} {} {}".format(*cluster) for cluster in truth)
    array = "--shape 5 4 --spacing 0.5 --count 2000 --method exact --quiet"
    run(f"sample {array} {clusters} --output first.mat")
    first = run("fit first.mat --clusters 2 --save fitted.json --plot fit.png")
    run(f"sample {array} --model fitted.json --seed 1 --output second.mat")
    second = run("fit second.mat --clusters 2")
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert first["model"] == json.loads(Path("fitted.json").read_text())["model"]
    for fits, report in enumerate([first, second], 1):
        assert report["converged"]
        for row, values in zip(report["clusters"], truth, strict=True):
            names = ("zenith_deg", "azimuth_deg", "concentration", "weight")
            for name, value in zip(names, values, strict=True):
                error = row[f"{name}_error"] * np.sqrt(fits)
                assert abs(row[name] - value) < sigmas(16) * error < abs(value) / 3


def test_a_shadow_map_becomes_a_drive_test_and_is_fitted(run, capsys):
    grid = jf.Grid((24, 20), 10.0)
    run("shadow --shape 24 20 --spacing 10 --length 25 --sigma-db 6 --output s.npy --quiet")
    shadowing = np.load("s.npy")
    close(shadowing[0], jf.ShadowMap(grid, jf.Exponential(25), sigma_db=6).sample(key()), atol=1e-4)
    places = grid.positions() + 15
    gains = shadowing.ravel() - 30 * np.log10(np.hypot(*places.T))
    gains += np.random.default_rng(0).normal(0, 3, len(gains))
    rows = np.column_stack([places, gains])
    np.savetxt(
        "drive.csv", rows, delimiter=",", header="x_m,y_m,gain_db", footer="1,1,", comments=""
    )
    report = run("fit-shadowing drive.csv --save kernel.json --plot fit.svg")
    found = report | {"length": report["model"]["length"]}
    for name, value in {"exponent": 3, "sigma_db": 6, "noise_db": 3, "length": 25}.items():
        assert abs(found[name] - value) < sigmas(4) * report["standard_errors"][name]
    assert main(["fit-shadowing", "drive.csv"]) == 0
    printed = capsys.readouterr()
    assert "dropped 1 row" in printed.err
    assert f"{report['exponent']:.5g} +- " in printed.out
    assert run(f"{SHADOW} --model kernel.json --sigma-db 4 --output s.mat")["sigma_db"] == 4


def test_shadow_presets_and_sites(run):
    report = run(f"{SHADOW} --scenario UMi-LOS --sites 3 --site-correlation 0.5 --output s.npz")
    assert report["sigma_db"] == 4
    assert np.load("s.npz")["shadowing_db"].shape == (1, 3, 12, 10)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("sample --shape six", "invalid int"),
        (f"{SAMPLE} --output h.txt", ".npy, .npz or .mat"),
        (f"{SAMPLE} --output nowhere/h.npy", "folder does not exist"),
        (f"{SAMPLE} --output old.npy --count 0", "--count must be at least 1"),
        (f"{SAMPLE} --output old.npy --count 1000000000000000", "bytes"),
        (f"{SAMPLE} --output old.npy --spacing nan", "spacing must be finite"),
        (f"{SAMPLE} --output old.npy --shape 99999 99999", "past the limit"),
        (f"{SAMPLE} --output old.npy --frequency 3.5", "hertz"),
        (f"{SAMPLE} --output old.npy --cluster 1 2", "ZENITH_DEG"),
        (f"{SAMPLE} --output old.npy --method exact --padding 2", "does not apply"),
        (f"{SAMPLE} --output old.npy --model absent.json", "absent.json: No such file"),
        (f"{SHADOW} --output old.npy", "--scenario"),
        (f"{SHADOW} --output old.npy --scenario UMa-LOS --length 3", "cannot go with"),
        ("fit old.npy", "not a .npy"),
        ("fit old.npy --save old.npy", "already an input"),
        ("fit old.npy --plot a.doc", ".png"),
        ("fit-shadowing old.npy", "no header"),
        ("fit \x1b[2Jodd.mat", "\\x1b[2Jodd.mat"),
    ],
)
def test_a_mistake_gives_one_line_and_harms_nothing(command, message, capsys):
    Path("old.npy").write_text("precious")
    try:
        status = main(command.split())
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status in (1, 2)
    assert message in line
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


def test_a_run_that_is_stopped_leaves_the_old_file_and_nothing_else():
    Path("h.npy").write_text("precious")
    command = "sample --shape 4 4 --spacing 0.5 --count 8000000 --output h.npy --quiet"
    with subprocess.Popen([sys.executable, "-m", "jaxfade", *command.split()]) as process:
        while not list(Path().glob(".*.partial")):
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal.SIGTERM)
    assert process.returncode == -signal.SIGTERM
    assert [path.read_text() for path in Path().iterdir()] == ["precious"]


@pytest.mark.parametrize("command", ["", "sample", "shadow", "fit", "fit-shadowing"])
def test_help_shows_an_example_without_importing_jax(command):
    arguments = [sys.executable, "-X", "importtime", "-m", "jaxfade", *command.split(), "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"\n  jaxfade {command}" in done.stdout
    assert " jaxfade.cli.parser" in done.stderr
    assert "jaxlib" not in done.stderr


def test_each_user_gets_a_report_with_findings_and_files_of_its_own(run, capsys):
    grid = jf.Grid((5, 4), 0.5)
    clusters = [jf.VonMisesFisher(jf.direction(0.5, azimuth), 30) for azimuth in (0.3, -2)]
    h = snapshots(np.random.default_rng(0), jf.Mixture(clusters), 4000, positions=grid)
    h[2000:] *= np.random.default_rng(1).lognormal(size=(2000, 1))
    np.save("users.npy", h.reshape(2, 2000, 5, 4).transpose(2, 0, 3, 1))
    command = "fit users.npy --shape 5 4 --spacing 0.5 --clusters 2 --each 1"
    clean, uneven = run(f"{command} --save fitted.json")["fits"]
    assert (clean["findings"], clean["effective_snapshots"]) == ([], 2000)
    assert uneven["findings"][0]["code"] == "unequal_power"
    assert uneven["effective_snapshots"] < 500
    assert uneven["model"] == json.loads(Path("fitted-1.json").read_text())["model"]
    assert main(command.split()) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("jaxfade: read 'users' (5, 2, 4, 2000) as 2 parts of 2,000")
    assert "what to try: scale them" in printed.out


def test_a_fit_leaves_sigterm_to_the_system(monkeypatch, capsys):
    def fit(*_, **__):
        raise ValueError(f"SIGTERM has {signal.getsignal(signal.SIGTERM)!r}")

    monkeypatch.setattr("jaxfade.cli.fit.fit_clusters", fit)
    np.save("h.npy", np.ones((3, 4), complex))
    assert main(["fit", "h.npy", "--shape", "4", "--spacing", "0.5"]) == 1
    assert "SIG_DFL" in capsys.readouterr().err


def test_compiled_programs_are_kept_where_they_can_be(monkeypatch):
    def compile_one(wanted=True):
        with cache.kept_compilations(wanted):
            assert jax.jit(lambda x: x + 1)(1) == 2
        return list(Path("cache").glob("*-cache"))

    monkeypatch.setattr(
        cache.platformdirs, "user_cache_path", lambda *_, **__: Path("cache").resolve()
    )
    own = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert not compile_one()
        monkeypatch.delenv("JAXFADE_NO_CACHE")
        assert not compile_one(wanted=False)
        Path("cache").write_text("a file in the folder's way")
        assert not compile_one()
        Path("cache").unlink()
        (entry,) = compile_one()
        entry.write_bytes(b"damaged")
        assert compile_one() == [entry]
        monkeypatch.setattr(cache, "MAX_BYTES", 1)
        assert compile_one()[0].read_bytes() != b"damaged"
        assert jax.config.values["jax_compilation_cache_dir"] is None
    finally:
        jax.config.update("jax_compilation_cache_dir", own)
