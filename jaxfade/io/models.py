"""Models as JSON.

Format 1 is {"format": "jaxfade-model", "version": 1, "model": M}. M holds the class's name as
"type" and its constructor's arguments by name. A complex value is {"real": ..., "imag": ...}.
An argument that is left out takes its default.
"""

import json
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfade.channels.antennas import Antennas
from jaxfade.channels.elements import Dipole
from jaxfade.channels.near_field import Scatterers
from jaxfade.channels.profile import Cluster, Profile
from jaxfade.channels.rays import Rays
from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, atomic_write, check_path
from jaxfade.core.model import Model
from jaxfade.core.pytree import is_concrete
from jaxfade.core.warn import UnitWarning
from jaxfade.fields.wold import WoldField
from jaxfade.inference.rician_model import RicianModel
from jaxfade.models.custom import CustomFactor
from jaxfade.models.kernels import CustomKernel, Exponential, Gaussian, Matern
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Patterned, Tr38901Pattern
from jaxfade.models.ring import Isotropic2D, LocalScattering, VonMises
from jaxfade.models.sphere import Isotropic, PlaneWave, VonMisesFisher
from jaxfade.models.wold import Evanescent, Harmonic, MovingAverage

FORMAT, VERSION = "jaxfade-model", 1
_ARGUMENTS: dict[type, str] = {
    Isotropic: "",
    Isotropic2D: "",
    VonMisesFisher: "direction concentration",
    VonMises: "azimuth concentration",
    LocalScattering: "azimuth spread distribution max_lag",
    PlaneWave: "direction",
    Mixture: "components weights",
    Patterned: "factor pattern max_concentration max_lag",
    CosinePattern: "exponent boresight",
    Tr38901Pattern: "boresight up",
    CustomFactor: "function params max_concentration max_lag peaks",
    Exponential: "length rotation",
    Gaussian: "length rotation",
    Matern: "length smoothness rotation",
    CustomKernel: "function params",
    WoldField: "shape components mask",
    MovingAverage: "taps real_variance imag_variance",
    Evanescent: "slope frequency taps real_variance imag_variance",
    Harmonic: "amplitude frequency",
    RicianModel: "scatter direction k_factor",
    Scatterers: "positions powers visible",
    Rays: "zenith azimuth zenith_spread azimuth_spread",
    Cluster: "receive transmit power delay xpr specular jakes",
    Profile: "clusters swapped",
    Dipole: "axis short",
    Antennas: "positions pattern slants rotation coupling max_lag max_concentration",
}
_TYPES = {kind.__name__: kind for kind in _ARGUMENTS}
# Constructors rescale these, which could move their last bit.
_RESCALED = ("direction", "weights", "boresight", "up", "powers", "axis")
_NESTED, _LISTED = (
    ("factor", "pattern", "scatter", "receive", "transmit"),
    ("components", "clusters"),
)

Saved = Model | WoldField | RicianModel | Profile | Antennas


def _numbers(value: Any) -> Any:
    array = np.asarray(value)
    if np.iscomplexobj(array):
        return {"real": array.real.tolist(), "imag": array.imag.tolist()}
    return array.tolist()


def _array(value: Any) -> Any:
    return np.add(value["real"], 1j * np.array(value["imag"])) if isinstance(value, dict) else value


def _encode_params(tree: Any) -> Any:
    if tree is None:
        return None
    if type(tree) is dict and all(isinstance(name, str) for name in tree):
        return {"dict": {name: _encode_params(value) for name, value in tree.items()}}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [_encode_params(value) for value in tree]}
    if isinstance(tree, jax.Array | np.ndarray):
        return {"array": _numbers(tree), "dtype": tree.dtype.name, "shape": tree.shape}
    raise TypeError(
        "params can be saved only as dicts with string keys, lists, tuples and arrays; "
        f"got {type(tree).__name__}"
    )


def _decode_params(data: Any) -> Any:
    if data is None:
        return None
    if "dict" in data:
        return {name: _decode_params(value) for name, value in data["dict"].items()}
    if "array" in data:
        return np.array(_array(data["array"]), data["dtype"]).reshape(data["shape"])
    return (
        list(map(_decode_params, data["list"]))
        if "list" in data
        else tuple(map(_decode_params, data["tuple"]))
    )


def _encode_argument(model: Any, name: str) -> Any:
    value = getattr(model, name)
    if name in _LISTED:
        return list(map(encode, value))
    if name in _NESTED:
        return None if value is None else encode(value)
    if name == "function":
        return getattr(value, "__name__", type(value).__name__)
    if name == "params":
        return _encode_params(value)
    if name == "mask" and value.all():
        return None
    if isinstance(value, dict):
        return [{"offset": offset, "value": _numbers(tap)} for offset, tap in value.items()]
    return _numbers(getattr(model, "axes", None) if name == "rotation" and value is None else value)


def encode(model: Any) -> dict[str, Any]:
    """A model as plain data."""
    if type(model) not in _ARGUMENTS:
        raise TypeError(f"model must be one of jaxfade's own models; got {type(model).__name__}")
    arguments = {name: _encode_argument(model, name) for name in _ARGUMENTS[type(model)].split()}
    # JSON has no infinity.
    for name, default in (("xpr", np.inf), ("peaks", None)):
        if name in arguments and arguments[name] == default:
            del arguments[name]
    return {"type": type(model).__name__, **arguments}


def _decode(data: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]]) -> Any:
    if data["type"] not in _TYPES:
        raise ValueError(f"the type {data['type']!r} is unknown")
    kind = _TYPES[data["type"]]
    arguments: dict[str, Any] = {}
    for name, value in data.items():
        if name in _LISTED:
            arguments[name] = [_decode(part, functions) for part in value]
        elif name in _NESTED:
            arguments[name] = None if value is None else _decode(value, functions)
        elif name == "function":
            if value not in functions:
                raise ValueError(f"it needs its function: pass functions={{{value!r}: ...}}")
            arguments[name] = functions[value]
        elif name == "params":
            arguments[name] = _decode_params(value)
        elif name == "taps" and kind is MovingAverage:
            arguments[name] = {tuple(tap["offset"]): _array(tap["value"]) for tap in value}
        elif name != "type":
            arguments[name] = _array(value)
    with warnings.catch_warnings():
        # A fit may have taken an angle past a full turn.
        warnings.simplefilter("ignore", UnitWarning)
        model = kind(**arguments)
    stored = {name: np.array(arguments[name], float) for name in _RESCALED if arguments.get(name)}
    exact = {
        n: v for n, v in stored.items() if np.allclose(v, getattr(model, n), rtol=1e-6, atol=0)
    }
    return model._replace(**{name: checks.on_device(value) for name, value in exact.items()})


def save_model(model: Saved, path: PathLike) -> None:
    """Write a model, `Profile`, `Antennas` or `WoldField` as versioned JSON, with every digit.

    A custom model's function is stored by name only. A failed write leaves an old file whole.

    Examples:
        >>> jf.save_model(jf.VonMises(0.5, 20.0), "model.json")
        >>> float(jf.load_model("model.json").concentration)
        20.0
    """
    checks.instance("model", model, Saved, "a model, such as result.model")
    if not is_concrete(model):
        raise TypeError("model must be concrete to be saved; got a traced one")
    document = {"format": FORMAT, "version": VERSION, "model": encode(model)}
    text = json.dumps(document, indent=2)
    # A batch of models, or one that training has pushed out of range, would not load again.
    functions = {_encode_argument(m, "function"): m.function for m in _custom_parts(model)}
    _decode(json.loads(text)["model"], functions)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def _custom_parts(model: Any) -> list[Any]:
    def is_custom(node: Any) -> bool:
        return isinstance(node, CustomFactor | CustomKernel)

    parts = list(filter(is_custom, jax.tree.leaves(model, is_custom)))
    if len({_encode_argument(m, "function") for m in parts}) < len({m.function for m in parts}):
        raise ValueError("the model's custom functions must have different names to be saved")
    return parts


def load_model(path: PathLike, *, functions: Mapping[str, Callable[..., Any]] | None = None) -> Any:
    """Read what `save_model` wrote, in the working precision. No code is ever run from the file.

    Args:
        path: The JSON file.
        functions: The function of each `CustomFactor` or `CustomKernel` in it, by its name.

    Examples:
        >>> jf.save_model(jf.Exponential(20.0), "kernel.json")
        >>> type(jf.load_model("kernel.json")).__name__
        'Exponential'
    """
    check_path(path)
    content = Path(path).read_bytes()
    try:
        document = json.loads(content)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError(f'it has no "format": "{FORMAT}"')
        if document["version"] != VERSION:
            raise ValueError(
                f"it has version {document['version']!r} and this release reads {VERSION}; "
                "upgrade jaxfade"
            )
        return _decode(document["model"], functions or {})
    except KeyError as error:
        raise ValueError(f"cannot load the model in {path}: {error} is missing") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"cannot load the model in {path}: {error}") from None
