"""Checkpoints of a Monte Carlo run.

Format 1 is an .npz file without pickles. `header` is JSON with `format`, `version`, `done` and
`identity`; `count_k`, `mean_k`, `squares_k` and `scale_k` are the moments of the metric's leaf k.
The zip container's CRC-32 guards every member.
"""

import hashlib
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfade.core.atomic import atomic_write
from jaxfade.core.field import Field, Plan, draw_chunk
from jaxfade.core.numerics import real_dtype
from jaxfade.core.stream import Cursor
from jaxfade.core.warn import warn
from jaxfade.montecarlo.moments import Moments

FORMAT, VERSION = "jaxfade-monte-carlo", 1
_PROBE_VALUES = 32


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for value in map(np.asarray, jax.tree.leaves(tree)):
        digest.update(f"{value.dtype.name}{value.shape}".encode() + value.tobytes())
    return digest.hexdigest()


def _probe(values: Any) -> list[float]:
    flat = np.asarray(values).ravel()
    chosen = flat[np.linspace(0, flat.size - 1, min(_PROBE_VALUES, flat.size)).astype(int)]
    return np.nan_to_num(np.concatenate([chosen.real, chosen.imag]).astype(float)).tolist()


def identify(field: Field, plan: Plan, metric: Any, cursor: Cursor) -> dict[str, Any]:
    """What a run must share with a checkpoint.

    A field is known by its parameters and by its first realisation. That covers its settings and
    any functions in it, and does not depend on how a release stores them.
    """
    first = draw_chunk(plan, cursor, 1)[0]
    shapes = jax.tree.leaves_with_path(jax.eval_shape(lambda h: metric(h), first))
    program = jax.make_jaxpr(lambda h: metric(h))(first)
    text = re.sub(r"0x[0-9a-f]+", "", str(program))
    return {
        "key": np.asarray(cursor.key).tolist(),
        "precision": real_dtype().name,
        "field": [type(field).__name__, list(plan.shape)],
        "field parameters": sorted(map(_digest, jax.tree.leaves(field))),
        "metric shape": [[jax.tree_util.keystr(p), list(s.shape), s.dtype.kind] for p, s in shapes],
        "first realisation": _probe(first),
        "metric program": [jax.__version__, _digest([np.array(text), program.consts])],
    }


def save(path: Path, identity: dict[str, Any], done: int, totals: list[Moments]) -> None:
    """Replace the checkpoint in one step."""
    header = {"format": FORMAT, "version": VERSION, "done": done, "identity": identity}
    arrays = {
        f"{name}_{k}": part
        for k, leaf in enumerate(totals)
        for name, part in leaf._asdict().items()
    }
    with atomic_write(path) as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load(path: Path, identity: dict[str, Any]) -> tuple[int, list[Moments]]:
    """How many realisations are done, and their moments. The file is never changed here."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:  # type: ignore[union-attr]
                raise zipfile.BadZipFile("a checksum is wrong")
            arrays = dict(archive)
        header = json.loads(arrays["header"].item())
        kind, version = header["format"], header["version"]
        if (kind, version) == (FORMAT, VERSION):
            saved, done = {name: header["identity"][name] for name in identity}, int(header["done"])
            leaves = range(len(saved["metric shape"]))
            totals = [Moments(*(arrays[f"{name}_{k}"] for name in Moments._fields)) for k in leaves]
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(
            f"checkpoint {path} is damaged or is not a checkpoint ({error}); "
            "move it away to start afresh"
        ) from None
    if (kind, version) != (FORMAT, VERSION):
        raise ValueError(
            f"checkpoint {path} has format {kind!r} version {version!r}, and this release reads "
            f"{FORMAT!r} version {VERSION}; upgrade jaxfade"
        )
    _compare(path, saved, identity)
    return done, totals


def _compare(path: Path, saved: dict[str, Any], identity: dict[str, Any]) -> None:
    def refuse(what: str) -> None:
        raise ValueError(
            f"checkpoint {path} was made with another {what}; give this run its own path"
        )

    for name in ("key", "precision", "field", "field parameters", "metric shape"):
        if saved[name] != identity[name]:
            refuse(name.replace("field parameters", "field: its parameters differ"))
    before, now = np.array(saved["first realisation"]), np.array(identity["first realisation"])
    if np.abs(before - now).max(initial=0) > 1e-3 * np.abs(now).max(initial=0):
        refuse("field: its first realisation differs")
    (version, program), current = saved["metric program"], identity["metric program"]
    if version == current[0] and program != current[1]:
        warn(
            f"the metric's code or constants changed since checkpoint {path} was made; if it now "
            "measures something else, the result mixes the two"
        )
