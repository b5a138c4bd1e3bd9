import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

import jaxfade as jf
from jaxfade.io import batches
from tests.helpers import close

HERE = Path(__file__).parent
RNG = np.random.default_rng(0)
POSITIONS = RNG.normal(size=(5, 3))
SAMPLES = RNG.normal(size=(7, 5)) + 1j * RNG.normal(size=(7, 5))


def save_73(path, variables):
    """MATLAB's layout: a 512-byte header, reversed axes and complex records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(value.T)
            records = [("real", "f8"), ("imag", "f8")]
            file[name] = value.view(records) if np.iscomplexobj(value) else value
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "data.npz": lambda path, variables: np.savez(path, **variables),
    "v5.mat": scipy.io.savemat,
    "v73.mat": save_73,
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("samples", [SAMPLES, SAMPLES.T], ids=["snapshots", "antennas"])
@pytest.mark.parametrize("positions", [POSITIONS, POSITIONS.T], ids=["rows", "columns"])
def test_every_format_and_orientation_gives_the_same_arrays(name, samples, positions):
    WRITERS[name](name, {"H": samples, "where": positions, "fc": np.array([[3.5e9]])})
    found = jf.load_channels(name)
    close(found.samples, SAMPLES)
    close(found.positions, POSITIONS)


@pytest.mark.parametrize("name", ["octave_v7.mat", "octave_hdf5.mat"])
def test_a_file_written_by_octave(name):
    # Octave 7.3: H = (1:4)' * (1:6) + 1i * (1:4)'; pos = [0:3; 0 0 1 1; 0 0 0 0] / 2; note = "a";
    # then save -v7 and save -hdf5.
    positions, samples = jf.load_channels(HERE / name)
    close(samples, np.outer(np.arange(1, 7), np.arange(1, 5)) + 1j * np.arange(1, 5))
    close(positions, [[0, 0, 0], [0.5, 0, 0], [1, 0.5, 0], [1.5, 0.5, 0]])


def test_positions_from_another_file_a_grid_or_a_struct_and_in_metres():
    np.save("h.npy", SAMPLES)
    np.save("p.npy", POSITIONS)
    in_metres = jf.load_channels("h.npy", positions="p.npy", frequency=2 * 299_792_458)
    close(in_metres.positions, 2 * POSITIONS, rtol=1e-12)
    close(jf.load_channels("h.npy", positions=jf.Grid(5, 0.5)).positions[:, 0], np.arange(5) / 2)
    scipy.io.savemat("s.mat", {"run": {"h": SAMPLES, "xyz": POSITIONS}})
    close(jf.load_channels("s.mat", samples_variable="run.h").samples, SAMPLES)


@pytest.mark.parametrize(
    ("variables", "option", "value", "expected"),
    [
        ({"h": SAMPLES[:5], "p": POSITIONS}, "antenna_axis", 0, SAMPLES[:5].T),
        ({"h": SAMPLES[:, :3], "p": POSITIONS[:3]}, "coordinate_axis", 1, SAMPLES[:, :3]),
        ({"h": SAMPLES, "g": 2 * SAMPLES, "p": POSITIONS}, "samples_variable", "g", 2 * SAMPLES),
        ({"h": SAMPLES, "p": POSITIONS, "q": POSITIONS}, "positions_variable", "q", SAMPLES),
        ({"h": SAMPLES, "t": np.arange(5.0)}, "positions_variable", "t", SAMPLES),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(variables, option, value, expected):
    np.savez("data.npz", **variables)
    with pytest.raises(ValueError, match=f"{option}= .--{option.replace('_', '-')}"):
        jf.load_channels("data.npz")
    close(jf.load_channels("data.npz", **{option: value}).samples, expected)


def test_matlab_axes_are_not_flattened_by_guess():
    scipy.io.savemat("grid.mat", {"h": np.ones((9, 2, 3), complex), "pos": np.ones((6, 3))})
    with pytest.raises(ValueError, match="found no positions that match"):
        jf.load_channels("grid.mat")


class LeavesATrace:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    objects = np.array([LeavesATrace()] * 2)
    np.savez("mixed.npz", h=SAMPLES, p=POSITIONS, extra=objects)
    close(jf.load_channels("mixed.npz").samples, SAMPLES)
    np.save("objects.npy", objects)
    Path("plain.npy").write_bytes(pickle.dumps(LeavesATrace()))
    for name in ("objects.npy", "plain.npy"):
        with pytest.raises(ValueError, match=name):
            jf.load_channels(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_off_file_is_named(name):
    WRITERS[name](name, {"h": SAMPLES, "p": POSITIONS})
    Path(name).write_bytes(Path(name).read_bytes()[:-150])
    with pytest.raises(ValueError, match=f"cannot read {name}"):
        jf.load_channels(name)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    save_73("v73.mat", {"h": SAMPLES})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        jf.load_channels("v73.mat")


def test_a_large_mat_file_is_written_in_pieces_as_v73(monkeypatch):
    monkeypatch.setattr(batches, "MAX_V5_BYTES", 0)
    pieces = batches.Batches("h", (7, 5), SAMPLES.dtype, [SAMPLES[:4], SAMPLES[4:]])
    batches.write_batches("large.mat", pieces, {"positions": POSITIONS})
    assert scipy.io.matlab.matfile_version("large.mat") == (2, 0)
    with h5py.File("large.mat") as file:
        close(file["h"]["imag"], SAMPLES.T.imag)
    close(jf.load_channels("large.mat").samples, SAMPLES)
