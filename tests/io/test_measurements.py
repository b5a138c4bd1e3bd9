import codecs
from pathlib import Path

import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import close, shared

CLEAN = "x_m,y_m,gain_db\n10.5,-20,-61.25\n1300,40.75,-90\n-7,8,-55.5\n"
POSITIONS, GAINS = [[10.5, -20], [1300, 40.75], [-7, 8]], [-61.25, -90, -55.5]
TITLED = 'Messfahrt Köln, "Süd\n\n' + CLEAN
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "cp1252": TITLED.encode("cp1252"),
    "cp1251": ("Измерение\n" + CLEAN).encode("cp1251"),
    "shift-jis": ("測定データ\n" + CLEAN).encode("shift_jis"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "semicolons with decimal commas": EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1300", "1.300,0"),
    "excel's separator line": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded cells": CLEAN.replace(",", " , "),
    "title": TITLED,
    "upper case": CLEAN.upper(),
    "units in brackets": CLEAN.replace("x_m,y_m,gain_db", "X (m),Y [m],Gain (dB)"),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "other columns": CLEAN.replace("\n", ",note,\n"),
    "comments": CLEAN + "# end of run\n",
    "minus signs": CLEAN.replace("-", "\u2212"),
    "path loss": "x,y,path_loss_db\n10.5,-20,61.25\n1.3e3,40.75,90\n-7,8,55.5",
}


def written(content):
    Path("drive.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return "drive.csv"


@pytest.mark.parametrize("form", FORMS)
def test_each_form_equals_the_clean_file(form):
    test = jf.load_drive_test(written(FORMS[form]))
    close(test.positions, POSITIONS)
    close(test.gain_db, GAINS)


def test_missing_readings_are_dropped_aloud():
    content = CLEAN + "1,2,\n,2,-70\n3,4,NaN\n5,6,-101.0\n7,8,lost\n-101,9,-80\n"
    with pytest.warns(UserWarning, match="dropped 5 rows with a missing value, from line 5"):
        test = jf.load_drive_test(written(content), missing=[-101, "lost"])
    close(test.positions, [*POSITIONS, [-101, 9]])
    with pytest.warns(UserWarning, match="dropped 1 row within 15 m"):
        close(jf.load_drive_test(written(CLEAN), min_distance=15).gain_db, GAINS[:2])


def test_an_undeclared_marker_is_queried():
    with pytest.warns(UserWarning, match="-101 occurs 6 times"):
        jf.load_drive_test(written(CLEAN + "1,2,-101\n" * 6))


def test_a_column_named_in_a_legacy_code_page():
    path = written(CLEAN.replace("gain_db", "Уровень").encode("cp1251"))
    with pytest.raises(ValueError, match="--encoding"):
        jf.load_drive_test(path, gain="уровень")
    close(jf.load_drive_test(path, gain="уровень", encoding="cp1251").gain_db, GAINS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "1,2,weak\n", "line 5: 'weak' in column 'gain_db' is not a number"),
        (CLEAN + "1,2\n", "line 5: it has 2 cells"),
        (CLEAN + "1,5,2,-60\n", "line 5: it has 4 cells .* decimal commas"),
        (CLEAN + '1,"2,-60\n', "line 5: .* quotation marks"),
        (CLEAN + "0,0,-3\n", "line 5: this place is the transmitter's"),
        (CLEAN + "1,1,-9999\n", "line 5: the reading is not in dB"),
        (EUROPEAN + "1.5;2;-60\n", "line 5: '1.5' has another decimal mark"),
        ("x;y;gain\n1,300;2;-60\n", "line 2: '1,300' could have a decimal mark .*--decimal"),
        ("x,y,gain,path_loss\n1,2,-60,60\n", "--gain.* or .*--path-loss"),
        ("x,y,rssi,rsrp\n1,2,-60,-70\n", "line 1: the columns .'rssi', 'rsrp'."),
        ("lat,lon,gain\n40,-111,-60\n", "--transmitter"),
        ("a,b,c\n1,2,3\n", "no header has the columns needed"),
        ("x,y,gain\n", "no complete row"),
        ("", "no header"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
)
def test_a_flaw_is_named_with_its_row(content, message):
    with pytest.raises(ValueError, match=message):
        jf.load_drive_test(written(content))


def test_degrees_become_metres_about_the_transmitter():
    path = written("Lat,Lon,RSRP\n45.01,7,-60\n45,7.01,-70\n")
    # On WGS 84 at 45 degrees, a degree is 111,132 m to the north and 78,847 m to the east.
    test = jf.load_drive_test(path, transmitter=(45, 7))
    close(test.positions, [[0, 1111.32], [788.47, 0]], atol=0.06)
    with pytest.raises(ValueError, match=r"line 2: .* not swapped"):
        jf.load_drive_test(path, transmitter=(7, 45))


def test_the_raw_powder_file_equals_its_cleaned_copy():
    with pytest.warns(UserWarning, match="dropped"):
        raw = jf.load_drive_test(
            shared("data/powder/single_tx.csv"),
            gain="cbrssdr1-honors-comp",
            latitude="tx_x_coord",
            longitude="tx_y_coord",
            transmitter=(40.7644, -111.83699),
            missing=-101,
            min_distance=20,
        )
    clean = jf.load_drive_test(shared("data/powder/honors.csv"))
    close(raw.gain_db, clean.gain_db, atol=0.01)
    # Map projections differ by parts in a thousand.
    close(raw.positions, clean.positions, atol=0.1, rtol=4e-3)


def test_a_measured_correlation():
    path = written("Run 3\nLag;dy;Re;Im\n0;0;1;0\n0,25;0,5;0,5;-0,125\n".encode("utf-16"))
    lags, values = jf.load_correlation(path, frequency=2 * 299_792_458)
    close(lags, [[0, 0], [0.5, 1]], rtol=1e-12)
    close(values, [1, 0.5 - 0.125j])
    assert np.isrealobj(jf.load_correlation(written("distance_m,correlation\n5,0.5\n")).values)


@pytest.mark.parametrize(("header", "first"), [("rx_x,rx_y,x,y", 3), ("rx_x,rx_y,a,b", 1)])
def test_the_plain_names_of_places_win_over_the_others(header, first):
    with open("both.csv", "w") as file:
        file.write(f"{header},gain_db\n1,2,3,4,-50\n5,6,7,8,-60\n")
    assert jf.load_drive_test("both.csv").positions[0, 0] == first
