"""Whether a run is the one that wrote a checkpoint."""

import enum
import functools
import hashlib
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np
import threadpoolctl

from jaxfade.core import program
from jaxfade.core.closure import Captured
from jaxfade.core.field import Field
from jaxfade.core.numerics import real_dtype
from jaxfade.core.plan import Plan, draw_chunk
from jaxfade.core.stream import Cursor

_PROBE_VALUES = 32
# Another processor's rounding moves a parameter by less than this, and a realisation too: the root
# of a singular matrix turns rounding of 1e-7 into differences of up to about 1e-2.
_NUMBER_ROUNDING, _REALISATION_ROUNDING = 1e-4, 3e-2


class Match(enum.Enum):
    """How a metric compares with the one in a checkpoint."""

    SAME = enum.auto()
    # Other software or hardware would change the program of the very same metric.
    UNKNOWN = enum.auto()
    CHANGED = enum.auto()


def _probe(values: Any) -> list[float]:
    flat = program.host_array(values).ravel()
    chosen = flat[np.linspace(0, flat.size - 1, min(_PROBE_VALUES, flat.size)).astype(int)]
    return np.nan_to_num(np.concatenate([chosen.real, chosen.imag]).astype(float)).tolist()


def _close(before: list[float], now: list[float], share: float) -> bool:
    limit = share * np.abs(now).max(initial=0)
    return len(before) == len(now) and np.abs(np.subtract(before, now)).max(initial=0) <= limit


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _hardware() -> list[Any]:
    pools = [item for item in threadpoolctl.threadpool_info() if item["user_api"] == "blas"]
    blas = sorted({f"{pool.get('architecture')} x {pool['num_threads']}" for pool in pools})
    return [platform.machine(), jax.local_devices()[0].device_kind, *blas]


def identify(field: Field, plan: Plan, metric: Captured, cursor: Cursor) -> dict[str, Any]:
    """What a run must share with a checkpoint, as plain data.

    A field is known by its parameters and by its first realisation, which do not depend on how a
    release stores its settings. A metric is known by its program and the numbers in it.
    """
    first = jax.tree.leaves(draw_chunk(plan, cursor, 1))
    shapes, parameters = jax.tree.leaves_with_path(metric.shapes), jax.tree.leaves(field)
    settings = program.without_addresses(jax.tree.structure(field))
    return {
        "key": np.asarray(cursor.key).tolist(),
        "precision": real_dtype().name,
        "software": [jax.__version__, _source_digest()],
        "hardware": _hardware(),
        "field": [type(field).__name__, list(plan.shape)],
        "field parameters": sorted(program.values_digest([leaf]) for leaf in parameters),
        "field numbers": list(map(_probe, parameters)),
        "field settings": hashlib.sha256(settings.encode()).hexdigest(),
        "first realisation": list(map(_probe, first)),
        "metric shape": [[jax.tree_util.keystr(p), list(s.shape), s.dtype.kind] for p, s in shapes],
        "metric program": metric.program.digest,
        "metric constants": program.values_digest(metric.numbers),
        "metric numbers": list(map(_probe, metric.numbers)),
    }


def from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 knew a field as format 2 does, but its record of the metric cannot be compared."""
    unknown = ("software", "hardware", "field numbers", "field settings")
    unknown += ("metric program", "metric constants", "metric numbers")  # type: ignore[assignment]
    return saved | dict.fromkeys(unknown) | {"first realisation": [saved["first realisation"]]}


def _all_close(saved: dict[str, Any], now: dict[str, Any], name: str, share: float) -> bool:
    before, current = saved[name], now[name]
    if before is None or len(before) != len(current):
        return False
    return all(_close(old, new, share) for old, new in zip(before, current, strict=True))


def other_setting(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """What differs between two runs, other than the metric's code, or None."""
    for name in ("key", "precision", "field", "metric shape"):
        if saved[name] != now[name]:
            return name
    same_software = saved["software"] == now["software"]
    moved = not same_software or saved["hardware"] != now["hardware"]
    # A later release may give a field further parameters.
    kept = set(saved["field parameters"]) <= set(now["field parameters"])
    near = _all_close(saved, now, "field numbers", _NUMBER_ROUNDING)
    if not ((kept or near) if moved else (kept and near)):
        return "field: its parameters differ"
    if same_software and saved["field settings"] != now["field settings"]:
        return "field: its settings differ"
    if not _all_close(saved, now, "first realisation", _REALISATION_ROUNDING if moved else 1e-3):
        return "field: its first realisation differs"
    return None


def match_metric(saved: dict[str, Any], now: dict[str, Any]) -> Match:
    """Compare the programs and the numbers in them."""
    same_software = saved["software"] == now["software"]
    if saved["metric program"] != now["metric program"]:
        return Match.CHANGED if same_software else Match.UNKNOWN
    if saved["metric constants"] == now["metric constants"]:
        return Match.SAME
    moved = not same_software or saved["hardware"] != now["hardware"]
    near = _all_close(saved, now, "metric numbers", _NUMBER_ROUNDING)
    return Match.UNKNOWN if moved and near else Match.CHANGED
