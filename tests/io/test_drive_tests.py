"""Heights, cells, odd readings and unusual tables."""

import pickle
from pathlib import Path

import chex
import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

import jaxfade as jf
from jaxfade.io import geodesy
from tests.helpers import close
from tests.io.test_channels import save_73

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(20, 500, (200, 2)).round(1)
GAINS = (-30 - 30 * np.log10(np.hypot(*PLACES.T)) + RNG.normal(0, 5, 200)).round(1)


def written(text, name="drive.csv"):
    Path(name).write_text(text)
    return name


def with_gains(gains, places=PLACES):
    np.savetxt("drive.csv", np.column_stack([places, gains]), "%g", ",", header="x,y,rssi")
    return "drive.csv"


def found(*arguments, **options):
    """A test that comes with warnings, and its findings by code."""
    with pytest.warns(jf.JaxfadeWarning):
        test = jf.load_drive_test(*arguments, **options)
    return test, {finding.code: finding.found for finding in test.findings}


def test_the_result_is_still_three_arguments():
    test = jf.load_drive_test(written("x,y,z_m,gain\n3,4,-30,-70\n"))
    positions, gains, transmitter = pickle.loads(pickle.dumps(test))
    close([*positions[0], *gains, *transmitter], [3, 4, -30, -70, 0, 0, 0])
    assert (test.lines.tolist(), test.findings, test.origin) == ([2], (), None)


def test_heights_are_used_only_on_a_known_scale():
    path = written("x,y,height,gain\n3,4,1.5,-70\n")
    for options in ({"transmitter": (1, 1, 30)}, {"transmitter": (1, 1), "transmitter_height": 30}):
        test = jf.load_drive_test(path, **options)
        close(test.positions - test.transmitter, [[2, 3, -28.5]])
    assert jf.load_drive_test(path, transmitter=(None, None, 30)).transmitter == (None, None, 30)
    test, findings = found(path, transmitter=(1, 1))
    assert test.positions.shape == (1, 2)
    assert "'height'" in findings["heights_ignored"]
    with pytest.raises(ValueError, match="--transmitter-height"):
        jf.load_drive_test(path, transmitter=(1, 1), z="height")

    path = written("lat,lon,altitude,gain\n45.001,7,1400,-70\n")
    test = jf.load_drive_test(path, transmitter=(45, 7, 30))
    close(test.positions - test.transmitter, [[0, 111.13, -30]], atol=0.01)
    assert "heights_ignored" in found(path, transmitter=(45, 7, 1430))[1]
    test = jf.load_drive_test(path, transmitter=(45, 7, 1430), z="altitude")
    close(test.positions - test.transmitter, [[0, 111.13, -30]], atol=0.01)


CELLS = "x,y,rsrp,Cell ID\n1,2,-70,7\n3,4,-71,8.0\n5,6,-72,7\n7,8,-73,north\n"


def test_pooled_cells_are_queried_unless_asked_for():
    assert "'Cell ID' has 3 values" in found(written(CELLS))[1]["pooled_cells"]
    assert len(jf.load_drive_test("drive.csv", pool=True).gain_db) == 4
    close(jf.load_drive_test("drive.csv", where={"cell_id": 7.0}).gain_db, [-70, -72])
    close(jf.load_drive_test("drive.csv", where={"cell_id": [8, "north"]}).gain_db, [-71, -73])
    with pytest.raises(ValueError, match=r"it holds \['7', '8', 'north'\]"):
        jf.load_drive_test("drive.csv", where={"cell_id": 9})


def test_each_group_has_its_site():
    path, sites = written(CELLS), written("cell_id;x;y;height\n8;500;0;25\n7;0;1;\n", "sites.csv")
    with pytest.raises(ValueError, match=r"no site is given for \['north'\]"):
        jf.load_drive_tests(path, "cell_id", transmitters=sites)
    tests = jf.load_drive_tests(path, "cell_id", transmitters=sites, transmitter="estimate")
    assert [(name, test.lines.tolist()) for name, test in tests.items()] == [
        ("7", [2, 4]),
        ("8", [3]),
        ("north", [5]),
    ]
    close([*tests["7"].transmitter, *tests["8"].transmitter], [0, 1, 500, 0, 25])
    assert tests["north"].transmitter == "estimate"
    with pytest.warns(jf.JaxfadeWarning, match="site_not_given"):
        jf.load_drive_tests(path, "cell_id")


def test_sites_in_the_rows_of_a_ray_tracer():
    header = "tx_id tx_x tx_y tx_z rx_x rx_y rx_z path_gain_db\n"
    path = written(header + "0 5 6 25 1 2 1.5 -80\n1 9 9 10 1 2 1.5 -90\n1 9 9 10 3 2 1.5 -inf\n")
    tests = jf.load_drive_tests(path, "tx_id", keep_lost=True)
    close(tests["0"].positions - tests["0"].transmitter, [[-4, -4, -23.5]])
    np.testing.assert_array_equal(tests["1"].gain_db, [-90, np.nan])
    with pytest.raises(ValueError, match="lines 2 and 3 have different transmitters"):
        jf.load_drive_test(path, keep_lost=True)


def test_an_unknown_site_in_degrees_and_a_row_without_a_fix():
    path = written("lat,lon,rssi\n45,7,-60\n45.01,7,-70\n45,7.01,-75\n0,0,-80\n")
    with pytest.raises(ValueError, match=r"line 5: .*--max-distance"):
        jf.load_drive_test(path, transmitter="estimate")
    test, _ = found(path, transmitter="estimate", max_distance=1e4)
    close(geodesy.to_degrees(test.positions[2], test.origin), [45, 7.01], atol=1e-8)
    far = geodesy.to_metres(np.array([45.3, 7.4]), test.origin)[:2]
    close(geodesy.to_degrees(far, test.origin), [45.3, 7.4], atol=1e-6)


def test_impossible_readings_are_named_and_can_be_excluded():
    gains = GAINS.copy()
    gains[[10, 50, 90]] = 88, -300, 0
    findings = found(with_gains(gains))[1]
    assert findings["impossible_readings"].startswith("lines 12, 52, 92: 88, -300, 0 ")
    with pytest.warns(jf.JaxfadeWarning, match="outside -150 to -20.*lines 12, 52, 92"):
        test = jf.load_drive_test("drive.csv", valid_range=(-150, -20))
    close(test.gain_db, np.delete(GAINS, [10, 50, 90]))


def test_a_strong_reading_beside_the_transmitter_is_possible():
    path = with_gains([*GAINS, -30], [*PLACES, [1, 0]])
    assert jf.load_drive_test(path).findings == ()


@pytest.mark.parametrize(("marker", "count"), [(-170, 25), (100, 150), (-100.05, 30)])
def test_a_marker_is_found_behind_a_stray_in_the_majority_and_within_the_range(marker, count):
    gains = GAINS.copy()
    gains[:count], gains[-1] = marker, -250
    findings = found(with_gains(gains))[1]
    assert f"{marker} occurs {count} times, on lines 2, 3" in findings["hidden_marker"]
    assert findings["impossible_readings"].startswith("line 201: -250")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("x,y,rsrp,rssi,path_loss\n1.5,2,0,0,70\n", {"path_loss": "path_loss"}),
        ("x,y,rssi,RSSI\n1.5,2,0,-70\n", {"gain": "RSSI"}),
        ("x,y,z\n1.5,2,-70\n", {"gain": "z"}),
        ("x,y,rssi\n2,1.5,-70\n", {"x": "y", "y": "x"}),
        ("# x y rssi\n1.5 2 -70\n", {}),
        ("# <X(m)> <Y(m)> <Power(dBm)>\n1 1.5 2 -70\n", {}),
        ("x,y,rssi\nm,m,dBm\n1.5 m,2,-70 dBm\nx,y,rssi\n\0\0\0", {}),
        ("x y\trssi\n1.5\t 2 -70\n", {}),
        ("run 7\n12:00;1,5;2;-70\n", {"x": "2", "y": "3", "gain": "4"}),
        ("0,1,2\n1.5,2,-70\n", {"x": "0", "y": "1", "gain": "2"}),
    ],
)
def test_unusual_tables(text, options):
    test = jf.load_drive_test(written(text), **options)
    close(np.column_stack(test[:2]), [[1.5, 2, -70]])


def test_doubtful_tables_are_read_aloud_or_refused():
    test, findings = found(written("east north level\n1.5 2 -70 0 0\n3 4 -71 0 0\n"), gain="level")
    close(test.gain_db, [-70, -71])
    assert "5 cells" in findings["unnamed_columns"]
    assert "line 3" in found(written("x,y,rssi,note\n1,2,-70,a\n3,4,-71,b\0\n"))[1]["stray_nul"]
    assert "unit_of_positions" in found(with_gains(GAINS, 45 + PLACES / 1e5))[1]
    for text, message in {
        "n,x,y,rssi\na,1,2,-70\nMean,1,2,-70\n": "line 3 seems to sum up",
        "x,y,rssi\n1,5,2,5,-70,5\n": "decimal commas",
        'x y rssi\n"1" 1.5 2 -70\n"2" 3 4 -71\n': "count the rows",
        "Walk on a long day\npx py level\n1.5 2 -70\n": r"\['px', 'py', 'level'\]",
    }.items():
        with pytest.raises(ValueError, match=message):
            jf.load_drive_test(written(text))


def test_sheets_and_matrices():
    book = openpyxl.Workbook()
    for name, gain in {"a": "-70,5", "b": -80}.items():
        sheet = book.create_sheet(name)
        for row in (["x", "y", "rssi", "note"], [1.234, 2, gain]):
            sheet.append(row)
    book.save("drive.xlsx")
    with pytest.raises(ValueError, match=r"\['a', 'b'\] each hold a table.*--sheet"):
        jf.load_drive_test("drive.xlsx")
    close(np.column_stack(jf.load_drive_test("drive.xlsx", sheet="a")[:2]), [[1.234, 2, -70.5]])

    scipy.io.savemat("drive.mat", {"pos": PLACES, "levels": np.array([GAINS, GAINS - 3])})
    with pytest.raises(ValueError, match="'levels:2'"):
        jf.load_drive_test("drive.mat")
    test = jf.load_drive_test("drive.mat", gain="levels:2")
    close(np.column_stack(test[:2]), np.column_stack([PLACES, GAINS - 3]))


@pytest.mark.parametrize(
    "variables",
    [
        {"rx_position": PLACES.T, "rssi": GAINS, "tx_position": [[5], [6]], "txpower": 20},
        {"run": {"x": PLACES[:, 0], "y": PLACES[:, 1], "rssi": GAINS}, "bs_x": 5, "bs_y": 6},
        {"tx_pos": [5, 6]}
        | dict(zip(["x", "y", "gain"], np.reshape([*PLACES.T, GAINS], (3, 10, 20)), strict=True)),
    ],
    ids=["matrix", "struct", "meshgrid"],
)
def test_a_site_that_is_saved_beside_its_readings(variables):
    scipy.io.savemat("drive.mat", variables)
    test = jf.load_drive_test("drive.mat")
    chex.assert_trees_all_equal(test[:2], (PLACES, GAINS))
    close(test.transmitter, [5, 6])


def test_vectors_of_different_lengths_are_named():
    scipy.io.savemat("drive.mat", {"pos": PLACES, "rssi": GAINS[1:]})
    with pytest.raises(ValueError, match=r"one of its tables, \['200 rows', '199 rows'\]"):
        jf.load_drive_test("drive.mat")


def test_a_v73_file_with_a_table_and_a_sparse_matrix_beside_its_vectors():
    save_73("drive.mat", {"run/pos": PLACES, "run/rsrp": GAINS[:, None]})
    with h5py.File("drive.mat", "r+") as file:
        file["run/x"], file["run/S/y"] = np.ones((2, 1, 200), np.uint32)
        file["run/x"].attrs["MATLAB_object_decode"] = 3
        file["run/S"].attrs["MATLAB_sparse"] = 5
    with pytest.raises(ValueError, match=r"nearest is \['pos:1', 'pos:2', 'rsrp'\]\.$"):
        jf.load_drive_test("drive.mat", gain="level")
    chex.assert_trees_all_equal(jf.load_drive_test("drive.mat")[:2], (PLACES, GAINS))
