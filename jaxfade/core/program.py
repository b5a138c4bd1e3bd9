"""What can be read off a traced program: a digest of it, and which outputs use which inputs."""

import hashlib
import re
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# These say what a call is named and where it runs, not what it computes.
_COSMETIC = re.compile("^name$|sharding|mesh|layout")
_digests: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def host_array(value: Any) -> np.ndarray:
    """A concrete value as a NumPy array; a random key as its words."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(value) if is_key else value)


def values_digest(values: Sequence[Any]) -> str:
    """A hash of the types, shapes and contents of concrete arrays."""
    hashed = hashlib.sha256()
    for array in map(host_array, values):
        hashed.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


def without_addresses(value: Any) -> str:
    """A representation that is the same in every process."""
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def _describe(value: Any) -> str:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return digest(value)
    if isinstance(value, tuple | list):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, jax.core.Tracer):
        return f"traced {id(value)}"
    if isinstance(value, np.ndarray | jax.Array) or hasattr(value, "__array_priority__"):
        return values_digest([value])
    if not isinstance(value, type) and (callable(value) or hasattr(value, "call_wrapped")):
        return "rule"
    return without_addresses(value)


def digest(program: Any) -> str:
    """A hash of a jaxpr's operations and constants, which is the same in every process."""
    if program in _digests:
        return _digests[program]
    jaxpr = getattr(program, "jaxpr", program)
    names: dict[Any, int] = {}

    def name(atom: Any) -> str:
        kind = f"{getattr(atom.aval, 'dtype', '')}{getattr(atom.aval, 'shape', '')}"
        if isinstance(atom, Literal):
            return kind + values_digest([atom.val])
        return f"{kind}#{names.setdefault(atom, len(names))}"

    lines = [*map(name, [*jaxpr.constvars, *jaxpr.invars])]
    lines += map(_describe, getattr(program, "consts", ()))
    for equation in jaxpr.eqns:
        settings = sorted(item for item in equation.params if not _COSMETIC.search(item))
        lines += [equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])]
        lines += [f"{item}={_describe(equation.params[item])}" for item in settings]
    lines += map(name, jaxpr.outvars)
    _digests[program] = hashlib.sha256("\n".join(lines).encode()).hexdigest()
    return _digests[program]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation, those inside calls, loops and branches included."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else [value]:
                if isinstance(inner, Jaxpr | ClosedJaxpr):
                    yield from equations(inner)


def follow(jaxpr: Any, marked: Sequence[bool]) -> tuple[list[bool], set[str]]:
    """Which outputs may depend on the marked inputs, and the kinds of operation that do not."""
    reached = {variable for variable, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    apart = set()

    def marks(atoms: Sequence[Any]) -> list[bool]:
        return [not isinstance(atom, Literal) and atom in reached for atom in atoms]

    for equation in jaxpr.eqns:
        used = marks(equation.invars)
        made = [any(used)] * len(equation.outvars)
        if equation.primitive.name == "jit":
            made, inner = follow(equation.params["jaxpr"].jaxpr, used)
            apart |= inner
        elif not any(used):
            apart.add(equation.primitive.name)
        reached.update(var for var, mark in zip(equation.outvars, made, strict=True) if mark)
    return marks(jaxpr.outvars), apart
