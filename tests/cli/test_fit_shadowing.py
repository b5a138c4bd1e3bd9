import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.stats

import jaxfade as jf
from benchmarks.drive_test_trials import readings
from jaxfade.cli import main
from tests.helpers import close, shared


@pytest.fixture
def run(capsys):
    """The status, the output (parsed if it is JSON) and the messages of a command."""

    def call(command):
        status = main(["fit-shadowing", *shlex.split(command)])
        out, err = capsys.readouterr()
        return status, json.loads(out) if out.startswith("{") else out, err

    return call


def write(header, *blocks):
    rows = (",".join(map(str, row)) for block in blocks for row in zip(*block, strict=False))
    Path("drive.csv").write_text("\n".join([header, *rows]))


def test_missing_readings_can_be_dropped_under_a_floor(run):
    places, gains = readings("route", 200, 1)
    write("x,y,rssi", (*places.T, np.where(np.arange(200) < 30, np.nan, gains)))
    command = "drive.csv --floor -110 --lost logged --json"
    assert [run(command + more)[1]["rows"] for more in ("", " --drop-missing")] == [200, 170]


def test_a_map_with_lost_packets(run):
    places, gains = readings("route", 200, 1)
    write("x,y,rssi", (*places.T, np.where(gains > -110, gains, np.nan)))
    options = "--floor -110 --level -100 --map-points 24"
    status, report, err = run(f"drive.csv {options} --map map.npz --plot fit.png --json")
    assert (status, err, report["findings"], report["lost"]) == (0, "", [], "logged")
    assert Path("fit.png").stat().st_size > 50_000
    saved = np.load("map.npz")
    assert (saved["format"], saved["version"], saved["level_db"]) == ("jaxfade-radio-map", 1, -100)
    fit = jf.fit_shadowing(*jf.load_drive_test("drive.csv", keep_lost=True), floor_db=-110)
    gain = fit.predict([saved["x"][3], saved["y"][17]])
    close([saved["mean_db"][3, 17], saved["deviation_db"][3, 17] ** 2], gain, rtol=1e-5)
    chance = scipy.stats.norm.sf(-100, saved["mean_db"], saved["deviation_db"])
    close(saved["chance_above"], chance, atol=1e-5)
    assert "Findings: none" in run(f"drive.csv {options} --map map.mat")[1]
    close(scipy.io.loadmat("map.mat")["mean_db"], saved["mean_db"])


def test_groups_in_degrees(run):
    (first, near), (second, far) = readings("scattered", 200, 0), readings("scattered", 200, 1)
    # A degree is 111,132 m to the north and 78,847 m to the east here.
    north, east = (np.array([45, 7]) + p[:, ::-1] / [111_132, 78_847] for p in (first, second))
    blocks = (*north.T, near, ["a"] * 200), (*(east + np.array([0, 0.02])).T, far, ["../b"] * 200)
    write("lat,lon,rssi,gateway", *blocks, ([45], [7.001], [-60], ["c"]))
    _, report, err = run(
        "drive.csv --group gateway --site a 45 7 --estimate-site --save k.json --json"
    )
    groups = report["groups"]
    close(groups["a"]["exponent"], jf.fit_shadowing(first, near).exponent, rtol=1e-3)
    close(groups["../b"]["transmitter_deg"], [45, 7.02], atol=6e-4)
    assert "distinct places" in groups["c"]["error"]
    assert "gateway c was not fitted" in err
    assert sorted(map(str, Path().glob("k*"))) == ["k-.._b.json", "k-a.json"]

    _, out, err = run("drive.csv --transmitter 45 7")
    assert all("pooled_cells" in text and "other_site" in text for text in (out, err))
    assert "but see the findings" in out.splitlines()[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--map map.png", ".npz or .mat"),
        ("--level -90", "--level-db needs --map"),
        ("--map m.npz --map-points 100000", "--map-points"),
        ("--where cell", "COLUMN=VALUE"),
        ("--group cell --site 1 east 0", "NAME X Y"),
        ("--estimate-site --transmitter 0 0", "cannot go with"),
    ],
)
def test_a_mistake_is_refused_before_the_file_is_read(run, options, message):
    status, _, err = run(f"absent.csv {options}")
    assert status == 1
    assert message in err


CLEAN = {"exponent": 2.58, "sigma_db": 3.95, "noise_db": 1.61}


@pytest.mark.parametrize(
    ("command", "values", "words"),
    [
        ("clean.csv", CLEAN, ""),
        ("drive.mat", CLEAN, ""),
        ("unused_columns.csv --path-loss path_loss", CLEAN, ""),
        ("mast_height.csv", {"exponent": 2.61, "sigma_db": 4.15}, ""),
        ("impossible_readings.csv", {}, "impossible_readings"),
        ("impossible_readings.csv --valid-range -150 0", {"exponent": 2.58}, "dropped 3 rows"),
        ("hidden_marker.csv", {}, "-170 occurs 25 times"),
        ("several_cells.csv", {}, "pooled_cells"),
        ("several_cells.csv --where cell_id=1", {"exponent": 3.27}, ""),
        ("received_only.csv", {}, "hidden_floor"),
        ("unnamed_tail.txt --gain level", {"rows": 12}, "unnamed_columns"),
        ("spaces_header.txt", {}, "['px', 'py', 'level']"),
        ("nul_in_text.csv", {}, "line 2 holds a stray NUL"),
    ],
)
def test_reference_files(run, command, values, words):
    _, report, err = run(f"{shared('cases/files')}/{command} --json")
    close([report[name] for name in values], list(values.values()), atol=0.01)
    assert words in err if words else not err
