"""Array files of any shape read back as written, and damaged ones give a clear error."""

import contextlib
import io
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays_of

import jaxfade as jf
from jaxfade.io import arrays
from tests.helpers import close
from tests.io.test_channels import POSITIONS, SAMPLES, WRITERS

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
RNG = np.random.default_rng(1)


def noise(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def written(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def assert_read_or_named(path):
    try:
        found = arrays.read_arrays(path)
    except ValueError as error:
        message = str(error)
    else:
        message = path
        assert all(value.dtype.kind in "iufc" for value in found.values())
        with contextlib.suppress(ValueError):
            positions, samples = jf.load_channels(path)
            assert samples.shape[-1] == len(positions)
    assert path in message


NESTED = {"run": {"h": SAMPLES, "note": "text", "more": {"p": POSITIONS}}}
WHOLE = [
    written(np.save, SAMPLES),
    written(np.savez, h=SAMPLES, p=POSITIONS),
    written(np.savez_compressed, h=SAMPLES, p=POSITIONS),
    written(scipy.io.savemat, NESTED),
    written(scipy.io.savemat, NESTED, do_compression=True),
]


@settings(seeded, max_examples=250)
@given(
    st.sampled_from(WHOLE),
    st.lists(st.tuples(st.integers(0, 400), st.binary(min_size=1, max_size=4)), max_size=4),
    st.none() | st.integers(0, 1200),
    st.binary(max_size=40),
)
def test_any_bytes_give_a_result_or_an_error_that_names_the_file(whole, changes, end, tail):
    content = bytearray(whole)
    for place, new in changes:
        content[place : place + len(new)] = new
    Path("odd.bin").write_bytes(content[:end] + tail)
    assert_read_or_named("odd.bin")


@seeded
@given(
    arrays_of.arrays(
        st.sampled_from(["i1", "u2", "i4", "u8", "f4", "f8", "c8", "c16"]),
        arrays_of.array_shapes(min_dims=2, max_dims=4, max_side=3),
    ),
    st.booleans(),
)
def test_a_mat_file_reads_back_beside_things_that_are_no_numbers(value, packed):
    others = {
        "cell": np.array([1, "a"], object),
        "on": np.ones(3, bool),
        "s": scipy.sparse.eye(3).tocsc(),
    }
    variables = {"a": value, **others, "run": others | {"empty": [], "deep": {"b": value}}}
    scipy.io.savemat("x.mat", variables, do_compression=packed)
    found = arrays.read_arrays("x.mat", scalars=True)
    assert list(found) == ["a", "run.deep.b"]
    for read in found.values():
        np.testing.assert_array_equal(read, value, strict=True)


def test_files_from_matlab_itself_read_as_scipy_reads_them():
    paths = sorted(
        (Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("test*_[67].*.mat")
    )
    if not paths:
        pytest.skip("this SciPy has no test data")
    compared = 0
    for path in (path for path in paths if "hdf5" not in path.name):
        theirs = scipy.io.loadmat(path)
        for name, value in arrays.read_arrays(path, scalars=True).items():
            expected = theirs
            for part in name.split("."):
                expected = expected[part] if expected is theirs else expected[part].flat[0]
            np.testing.assert_array_equal(value, expected)
            compared += 1
    assert compared > 20


@seeded
@given(st.permutations(range(5)), st.sampled_from(["data.npz", "v5.mat"]))
def test_a_panel_on_any_two_axes_with_each_user_apart(order, name):
    # User, time, the panel's two axes, and subcarrier.
    h, panel = noise(5, 7, 4, 2, 3), jf.Grid((4, 2), 0.5)
    WRITERS[name](name, {"h": h.transpose(order)})
    user, time, first, second, carrier = map(order.index, range(5))
    axes = None if first < second else (first, second)
    pooled = jf.load_channels(name, positions=panel, antenna_axis=axes).samples
    apart = jf.load_channels(name, positions=panel, antenna_axis=axes, each=(user, time, carrier))
    expected = h.transpose(0, 1, 4, 2, 3).reshape(-1, 8)
    close(apart.samples[:, 0], expected)
    close(np.sort(pooled, axis=0), np.sort(expected, axis=0))


def test_axes_that_are_in_doubt_are_asked_for():
    h, line = noise(8, 5, 8), jf.Grid(8, 0.5)
    np.save("h.npy", h)
    with pytest.raises(ValueError, match=r"--antenna-axis\) to 0 or 2"):
        jf.load_channels("h.npy", positions=line)
    close(jf.load_channels("h.npy", positions=line, antenna_axis=-1).samples, h.reshape(-1, 8))
    with pytest.raises(ValueError, match=r"have 9 antennas, and the samples 'h' \(8, 5, 8\)"):
        jf.load_channels("h.npy", positions=jf.Grid(9, 0.5))
    panel, h = jf.Grid((3, 2), 0.5), noise(7, 3, 2)
    scipy.io.savemat("flat.mat", {"h": h.reshape(7, 6, order="F")})
    with pytest.raises(ValueError, match="--antenna-order"):
        jf.load_channels("flat.mat", positions=panel)
    positions, samples = jf.load_channels("flat.mat", positions=panel, antenna_order="F")
    close(samples, h[:, *np.rint(2 * positions.T).astype(int)])


@pytest.mark.parametrize(
    ("name", "places", "gains", "reason"),
    [
        ("UEpos", RNG.uniform(0, 3, (40, 3)), 1, "its name"),
        ("xyz", RNG.uniform(0, 200, (40, 3)), 1, "wavelengths apart"),
        ("rx_loc", jf.Grid((64, 32), 0.2).positions(), 1, "so many antennas"),
        ("p", RNG.uniform(0, 3, (40, 2)), np.geomspace(1, 100, 40)[:, None], "their powers"),
    ],
)
def test_the_places_of_users_are_not_taken_for_antennas(name, places, gains, reason):
    h, line = noise(len(places), 8) * gains, jf.Grid(8, 0.5).positions()
    np.savez("users.npz", h=h, **{name: places})
    with pytest.raises(ValueError, match=f"does '{name}' .* antennas.*{reason}"):
        jf.load_channels("users.npz")
    close(jf.load_channels("users.npz", positions_variable=name).samples, h.T)
    np.savez("both.npz", h=h, antennas=line, **{name: places})
    close(jf.load_channels("both.npz").samples, h)


@pytest.mark.parametrize("name", WRITERS)
def test_the_size_limit_counts_complex_values_once(name, monkeypatch):
    WRITERS[name](name, {"h": SAMPLES})
    monkeypatch.setattr(arrays, "MAX_FILE_VALUES", SAMPLES.size)
    close(arrays.read_arrays(name)["h"], SAMPLES)
    monkeypatch.setattr(arrays, "MAX_FILE_VALUES", SAMPLES.size - 1)
    scipy.io.savemat("nested.mat", NESTED, do_compression=True)
    for path in (name, "nested.mat"):
        with pytest.raises(ValueError, match="would number 35, past the limit of 34"):
            arrays.read_arrays(path)


def test_pickled_objects_are_called_by_name():
    np.save("objects.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="holds pickled objects"):
        arrays.read_arrays("objects.npy")


@settings(seeded, max_examples=6)
@given(st.lists(st.tuples(st.integers(520, 2000), st.integers(0, 255)), min_size=3, max_size=9))
def test_a_damaged_hdf5_file_gives_a_result_or_an_error(changes):
    WRITERS["v73.mat"]("odd.mat", {"h": SAMPLES, "p": POSITIONS})
    content = np.fromfile("odd.mat", np.uint8)
    for place, value in changes:
        content[place] = value
    content.tofile("odd.mat")
    assert_read_or_named("odd.mat")
