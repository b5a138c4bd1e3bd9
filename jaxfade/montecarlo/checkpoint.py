"""Checkpoints of a Monte Carlo run.

A checkpoint is an .npz file without pickles. `header` is JSON with `format`, `version`, `done` and
`identity`; `count_k`, `mean_k`, `squares_k` and `scale_k` are the moments of the metric's leaf k.
The zip container's CRC-32 guards every member. Version 2 has a fuller identity than version 1, and
`unverified`: how many realisations came from a metric that could not be shown to be the same.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfade.core.atomic import atomic_write
from jaxfade.core.warn import warn
from jaxfade.montecarlo import moments
from jaxfade.montecarlo.identity import Match, from_format_1, match_metric, other_setting
from jaxfade.montecarlo.moments import Moments

FORMAT, VERSION = "jaxfade-monte-carlo", 2
# In standard errors: what rounding can do to the same draws, and what chance can do to a part.
_ROUNDING, _CHANCE = 0.25, 7.0


class Progress(NamedTuple):
    """How many realisations are done, and their moments."""

    done: int = 0
    totals: list[Moments] = []  # noqa: RUF012
    unverified: int = 0

    def advanced(self, length: int, latest: list[Moments]) -> "Progress":
        totals = list(map(moments.merged, self.totals, latest)) if self.done else latest
        return Progress(self.done + length, totals, self.unverified)


def save(path: Path, identity: dict[str, Any], progress: Progress) -> None:
    """Replace the checkpoint in one step."""
    header = {"format": FORMAT, "version": VERSION, "identity": identity}
    header |= {"done": progress.done, "unverified": progress.unverified}
    arrays = {
        f"{name}_{k}": part
        for k, leaf in enumerate(progress.totals)
        for name, part in leaf._asdict().items()
    }
    with atomic_write(path) as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def _load(path: Path, names: list[str]) -> tuple[dict[str, Any], Progress]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:  # type: ignore[union-attr]
                raise zipfile.BadZipFile("a checksum is wrong")
            arrays = dict(archive)
        header = json.loads(arrays["header"].item())
        kind, version = header["format"], header["version"]
        if kind == FORMAT and version in (1, VERSION):
            saved = from_format_1(header["identity"]) if version == 1 else header["identity"]
            leaves = range(len(saved["metric shape"]))
            totals = [Moments(*(arrays[f"{name}_{k}"] for name in Moments._fields)) for k in leaves]
            progress = Progress(int(header["done"]), totals, int(header.get("unverified", 0)))
            return {name: saved[name] for name in names}, progress
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(
            f"checkpoint {path} is damaged or is not a checkpoint ({error}); "
            "move it away to start afresh"
        ) from None
    raise ValueError(
        f"checkpoint {path} has format {kind!r} version {version!r}, and this release reads "
        f"{FORMAT!r} up to version {VERSION}; upgrade jaxfade"
    )


def _agree(saved: Progress, again: Progress, errors: float) -> bool:
    """Whether the mean of the first realisations, drawn again, is that of the saved ones."""
    for before, now in zip(saved.totals, again.totals, strict=True):
        (old, old_error), (new, new_error) = moments.estimates(before), moments.estimates(now)
        error = np.fmax(old_error * np.sqrt(saved.done / again.done), new_error)
        if np.any(abs(new - old) > errors * np.nan_to_num(error) + 1e-4 * abs(old)):
            return False
    return True


def resume(
    path: Path,
    identity: dict[str, Any],
    draw_again: Callable[[int], Progress],
    most_again: int,
    same_metric: bool,
) -> Progress:
    """Where the run in `path` stands. The file is never changed here.

    If the metric's program is not the saved one, up to `most_again` of the first realisations are
    drawn again. Where that is all of them they replace the saved ones, so nothing can be mixed.
    """
    saved, progress = _load(path, list(identity))
    if other := other_setting(saved, identity):
        raise ValueError(
            f"checkpoint {path} was made with another {other}; give this run its own path"
        )
    match = match_metric(saved, identity)
    if match is not Match.SAME:
        whole, plausible = progress.done <= most_again, same_metric or match is Match.UNKNOWN
        again = draw_again(min(progress.done, most_again)) if whole or plausible else None
        if again is None or not _agree(progress, again, _CHANCE if plausible else _ROUNDING):
            cure = "If it measures just what it did, pass same_metric=True; otherwise give"
            raise ValueError(
                f"checkpoint {path} was made with another metric: the metric's code or a number "
                f"that it reads has changed. {cure if again is None else 'Give'} this run its "
                "own path"
            )
        progress = again if whole else progress._replace(unverified=progress.done)
    if same_metric:
        return progress._replace(unverified=0)
    if progress.unverified:
        warn(
            f"the first {progress.unverified:,} realisations in checkpoint {path} come from "
            "another version or machine, so the metric's code cannot be compared. A part of them "
            "was drawn again and agrees; if the metric is unchanged, say so with same_metric=True"
        )
    return progress
