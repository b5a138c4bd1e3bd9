import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfade as jf
from tests.catalogue import MODELS, name
from tests.catalogue.basics import dipole, doppler, wold

FUNCTIONS = {"dipole": dipole, "doppler": doppler}
SAVED = MODELS | {
    jf.WoldField: wold,
    jf.CosinePattern: lambda a: jf.Patterned(
        jf.Isotropic2D(), jf.CosinePattern(a, [1, 2, 3]), max_concentration=16
    ),
}


def assert_identical(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other, strict=True)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("kind", SAVED, ids=name)
def test_a_model_comes_back_bit_for_bit(kind, double):
    with jax.enable_x64(double):
        model = SAVED[kind](np.pi / 3)
        jf.save_model(model, "model.json")
        assert_identical(jf.load_model("model.json", functions=FUNCTIONS), model)


@pytest.mark.parametrize("kind", SAVED, ids=name)
def test_format_1_still_opens(kind):
    documents = json.loads((Path(__file__).parent / "models_format_1.json").read_text())
    Path("model.json").write_text(json.dumps(documents[name(kind)]))
    assert_identical(jf.load_model("model.json", functions=FUNCTIONS), SAVED[kind](1.5))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2 .* upgrade"),
        ("jaxfade-model", "other", 'no "format"'),
        ("VonMises", "os.system", "type 'os.system' is unknown"),
        ("20.0", "-1", "concentration must be at least 0"),
        ('"azimuth"', '"bearing"', "bearing"),
        ("}", "", "cannot load the model in model.json"),
    ],
)
def test_a_flawed_file_is_refused(old, new, message):
    jf.save_model(jf.VonMises(0.5, 20.0), "model.json")
    Path("model.json").write_text(Path("model.json").read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        jf.load_model("model.json")


def test_a_custom_function_must_be_supplied():
    jf.save_model(MODELS[jf.CustomKernel](1.0), "model.json")
    with pytest.raises(ValueError, match=r"functions=\{'doppler'"):
        jf.load_model("model.json")


def test_what_would_not_load_is_not_saved_over_a_good_file():
    jf.save_model(jf.Exponential(2.0), "model.json")
    with pytest.raises(ValueError, match="length must be greater than 0"):
        jf.save_model(jax.tree.map(lambda x: -x, jf.Exponential(2.0)), "model.json")
    assert jf.load_model("model.json").length == 2
