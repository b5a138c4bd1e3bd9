"""Any table reads back as it was written, and any bytes give a result or a clear error."""

import csv
import functools
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jaxfade as jf

pytestmark = pytest.mark.filterwarnings("ignore::jaxfade.JaxfadeWarning")
QUICK = settings(
    max_examples=80,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "cp1251", "shift_jis", "gbk", "mac_roman"]
ENCODINGS += [f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")]
NAMES = [("x_m", "y_m", "gain_db"), ("X (m)", "Y [m]", "RSRP"), ("Easting", "NORTHING", "rssi_dBm")]


def hundredths(low, high):
    return st.integers(100 * low, 100 * high).map(lambda count: count / 100)


ROWS = st.lists(
    st.tuples(hundredths(1, 5_000_000), hundredths(-9000, 9000), hundredths(-150, 30)),
    min_size=1,
    max_size=8,
)
NOTES = st.text("abcdefgh éü,;|\t\"'\n", max_size=8).map(lambda text: f"n{text}")


@st.composite
def layouts(draw, write):
    """Rows of numbers, and the same as cells among other columns, below a title."""
    rows, order = draw(ROWS), draw(st.permutations(range(4)))
    cells = [[*draw(st.sampled_from(NAMES)), "note"]]
    for row in rows:
        cells += [[*map(write, row), draw(NOTES)]] + [None] * draw(st.integers(0, 1))
    title = draw(st.lists(st.sampled_from([[], ["Fahrt 7, Köln"], ["# run", "2024"]]), max_size=3))
    return rows, title + [[row[k] for k in order] if row else [] for row in cells]


def assert_reads_back(path, rows):
    test = jf.load_drive_test(path)
    np.testing.assert_array_equal(np.column_stack([test.positions, test.gain_db]), rows)


@QUICK
@given(
    st.data(),
    st.sampled_from(ENCODINGS),
    st.sampled_from(",;\t| "),
    st.sampled_from(".,"),
    st.sampled_from(["{:.2f}", "{:+.4f}", "{:.10e}"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_text_reads_back(data, encoding, delimiter, mark, form, ending, quoting):
    rows, cells = data.draw(layouts(lambda value: form.format(value).replace(".", mark)))
    # Between cells that spaces separate, a tab counts as a space.
    cells = [[c.replace("\t", " ") for c in row] for row in cells] if delimiter == " " else cells
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(cells)
    content = text.getvalue().replace("\r\n", ending).encode(encoding, "replace")
    Path("drive.txt").write_bytes(content)
    assert_reads_back("drive.txt", rows)


@settings(QUICK, max_examples=15)
@given(layouts(lambda value: value), st.integers(0, 2))
def test_a_workbook_reads_back(layout, indent):
    (rows, cells), book = layout, openpyxl.Workbook()
    sheet = book.create_sheet("drive")
    for row in cells:
        sheet.append([None] * indent + row)
    book.save("drive.xlsx")
    assert_reads_back("drive.xlsx", rows)


@settings(QUICK, max_examples=15)
@given(ROWS.filter(lambda rows: len(rows) > 1), st.sampled_from(["row", "column"]), st.booleans())
def test_a_mat_file_reads_back(rows, shape, in_struct):
    variables = dict(zip(NAMES[0], np.transpose(rows), strict=True)) | {"taps": np.ones(11)}
    scipy.io.savemat("drive.mat", {"run": variables} if in_struct else variables, oned_as=shape)
    assert_reads_back("drive.mat", rows)


def assert_result_or_clear_error(content):
    Path("odd").write_bytes(content)
    numbered = {"x": "1", "y": "2", "gain": "3"}
    for load, options in (
        (jf.load_drive_test, {}),
        (jf.load_drive_test, numbered | {"transmitter": "estimate"}),
        (jf.load_drive_tests, {"group": "pci", "transmitter": (45, 7, 30)}),
        (jf.load_correlation, {"real": "rsrp"}),
    ):
        try:
            result = load("odd", **options)
        except ValueError as error:
            message, results = str(error), []
        else:
            message, results = "odd: ", result.values() if isinstance(result, dict) else [result]
        assert message.startswith("odd: ")
        assert not any(word in message for word in ("zero-size", "argument", "broadcast", "axis"))
        assert all(np.isfinite(part).all() for each in results for part in each[:2])


PIECES = ["x", "y", "z", "lat", "lon", "rsrp", "pci", "tx_x", "tx_y", "alt", "#", '"', "\0", "m"]
PIECES += ["45", "7", "-70", "1e308", "1e999", "0", ".", "nan", "1,300", "\xff", "", " ", "\t", ";"]
LINES = st.lists(st.sampled_from(PIECES), max_size=6).map(",".join)
HEADERS = st.sampled_from(["x,y,rsrp", "x,y,z,rsrp,pci", "lat,lon,rsrp,pci", "#,x,y,rsrp", ""])


@QUICK
@given(st.one_of(st.binary(max_size=300), st.tuples(HEADERS, st.lists(LINES, max_size=5))))
def test_arbitrary_content(content):
    if isinstance(content, tuple):
        content = "\n".join([content[0], *content[1]]).encode("latin-1")
    assert_result_or_clear_error(content)


@functools.cache
def sound_file(kind):
    file, table = io.BytesIO(), {"x": [45.0, 46], "y": [7.0, 8], "rsrp": [-70, -80], "pci": [1, 2]}
    rows = [list(table), *zip(*table.values(), strict=True)]
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(file)
    elif kind == "mat":
        scipy.io.savemat(file, {"run": table, "tx_pos": [1, 2]})
    elif kind == "npz":
        np.savez(file, **table)
    else:
        file.write("\n".join(",".join(map(str, row)) for row in rows).encode(kind))
    return file.getvalue()


@settings(QUICK, max_examples=15)
@given(
    st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), max_size=3),
    st.one_of(st.just(1), st.floats(0, 1)),
)
@pytest.mark.parametrize("kind", ["utf-8", "utf-16", "xlsx", "npz", "mat"])
def test_a_damaged_file(kind, changes, kept):
    content = bytearray(sound_file(kind))
    for where, byte in changes:
        content[int(where * len(content))] = byte
    assert_result_or_clear_error(bytes(content[: int(kept * len(content))]))
