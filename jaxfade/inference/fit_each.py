"""One fit for each user or link."""

import collections
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Inexact
from tqdm import tqdm

from jaxfade.core import checks
from jaxfade.core.model import layout
from jaxfade.core.pytree import is_concrete
from jaxfade.core.warn import JaxfadeWarning, warn
from jaxfade.inference.result import FitResult


def fit_each(
    fit: Callable[..., FitResult],
    positions: Any,
    samples: Inexact[ArrayLike, "*axes n"],
    *,
    axis: int | Sequence[int] = 0,
    progress: bool = False,
    **options: Any,
) -> list[FitResult | None]:
    """`fit(positions, part, **options)` for each part of the samples along an axis.

    The other snapshot axes are pooled. All parts share one compiled program, and each kind of
    finding is warned of once.

    Args:
        fit: `fit_clusters`, or `functools.partial(fit_samples, model)`.
        positions: As for that fit.
        samples: Likewise, with the antennas last.
        axis: The axis of the users, counted from 0; or several, such as (user, base station).
        progress: Show a progress bar.
        **options: For the fit.

    Returns:
        A result for each part, in C order. A part that the fit refuses, such as a user with no
        path, has None and a warning.

    Examples:
        >>> grid = jf.Grid((4, 4), 0.5)
        >>> users = [jf.VonMisesFisher(jf.direction(zenith), 10.0) for zenith in (0.3, 0.6)]
        >>> h = [jf.DenseField(grid, user).sample(jax.random.key(0), (1000,)) for user in users]
        >>> results = jf.fit_each(jf.fit_clusters, grid, h, clusters=1)
        >>> [round(float(jf.angles(r.model.components[0].direction)[0]), 1) for r in results]
        [0.3, 0.6]
    """
    checks.instance("fit", fit, Callable, "a function such as fit_clusters")
    if not is_concrete(samples):
        raise TypeError("fit_each cannot run under jit or vmap; use jax.vmap of fit_samples there")
    values, shape = checks.numbers("samples", samples, complex_ok=True), layout(positions)
    leading = values.ndim - (len(shape) if values.shape[-len(shape) :] == shape else 1)
    axes = [checks.whole_number("axis", k, 0, leading - 1) for k in checks.as_sequence(axis)]
    if not values.size or not axes or len(set(axes)) < len(axes):
        raise ValueError(f"axis must name different axes of samples {values.shape}; got {axis}")
    parts = np.moveaxis(np.asarray(values), axes, range(len(axes)))
    indices = list(np.ndindex(parts.shape[: len(axes)]))

    results: list[FitResult | None] = []
    cases: dict[str, list[tuple[int, Any]]] = collections.defaultdict(list)
    for number, index in enumerate(tqdm(indices, disable=not checks.flag("progress", progress))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxfadeWarning)
            try:
                result = fit(positions, parts[index], **options)
            except ValueError as error:
                result = None
                cases["refused"].append((number, error))
        results.append(result)
        findings = result.findings if result else ()
        for code, finding in {finding.code: finding for finding in findings}.items():
            cases[code].append((number, finding))
        said = {*map(str, findings), result.message if result else ""}
        for text in {str(item.message) for item in caught} - said:
            cases["other"].append((number, text))
    if not any(results):
        raise cases["refused"][0][1]
    for code, ((first, example), *others) in cases.items():
        what = "were refused, and are None" if code == "refused" else "draw this warning"
        warn(f"{len(others) + 1:,} of {len(results):,} fits {what}; in fit {first}: {example}")
    return results
