"""`jaxfade fit-shadowing`. It works in 64 bits, so that error bars can be trusted."""

import functools
import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfade.cli.drive_figures import draw_fit
from jaxfade.cli.parser import one_line
from jaxfade.cli.results import findings_report, prepare_outputs, with_error, write_outputs
from jaxfade.cli.shared import Report, check_outputs, given, refuse_together, say
from jaxfade.core import checks
from jaxfade.core.warn import JaxfadeWarning, warn
from jaxfade.inference.fit_shadowing import ShadowingFit, fit_shadowing
from jaxfade.io import geodesy, radio_maps
from jaxfade.io.drive_tests import DriveTest, load_drive_test, load_drive_tests
from jaxfade.io.models import encode
from jaxfade.io.radio_maps import RadioMap
from jaxfade.io.table import report

_PASSED_ON = (
    *("x", "y", "z", "latitude", "longitude", "gain", "path_loss", "sheet", "decimal", "encoding"),
    *("transmitter", "transmitter_height", "transmitter_columns", "pool"),
    *("missing", "valid_range", "min_distance", "max_distance"),
)
_NEEDS = {
    "site": "group",
    "sites": "group",
    "lost": "floor_db",
    "level_db": "map",
    "map_points": "map",
}
_OUTPUTS = ("save", "plot", "map")
_SLOW_ROWS = 20_000


def _check(arguments: Namespace) -> None:
    """Refuse, before any work, options that would be ignored and outputs that would fail."""
    for name in given(arguments, *_NEEDS):
        if not given(arguments, _NEEDS[name]):
            raise ValueError(f"--{name} needs --{_NEEDS[name]}".replace("_", "-"))
    refuse_together(arguments, "sites", "site")
    refuse_together(arguments, "transmitter", "transmitter_columns")
    if arguments.estimate_site and given(arguments, "transmitter", "transmitter_columns"):
        raise ValueError("--estimate-site cannot go with --transmitter or --transmitter-columns")
    for name, value in given(arguments, "floor_db", "level_db").items():
        checks.setting(f"--{name.replace('_', '-')}", value)
    if arguments.map_points is not None:
        checks.whole_number("--map-points", arguments.map_points, 2, radio_maps.MAX_POINTS)
    if arguments.map is not None and Path(arguments.map).suffix.lower() not in radio_maps.SUFFIXES:
        raise ValueError(
            f"--map must end in .npz or .mat, and --plot draws it; got {arguments.map!r}"
        )
    check_outputs(
        [getattr(arguments, name) for name in _OUTPUTS], [arguments.file, arguments.sites]
    )
    prepare_outputs(arguments)


def _reader_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, *_PASSED_ON)
    if arguments.estimate_site:
        options["transmitter"] = "estimate"
    for condition in arguments.where or ():
        name, equals, value = condition.partition("=")
        if not equals:
            raise ValueError(f"--where must be COLUMN=VALUE; got {condition!r}")
        options.setdefault("where", {}).setdefault(name, []).append(value)
    dropped = arguments.floor_db is None or arguments.lost == "absent" or arguments.drop_missing
    return options | {"keep_lost": not dropped}


def _sites(arguments: Namespace) -> Any:
    try:
        listed = {name: list(map(float, place)) for name, *place in arguments.site or ()}
    except ValueError as error:
        raise ValueError(f"--site must be NAME X Y [HEIGHT]: {error}") from None
    return listed or arguments.sites


def _site_report(test: DriveTest, fit: ShadowingFit) -> Report:
    site, errors = fit.transmitter, fit.standard_errors().get("transmitter", np.zeros(3))
    parts = [f"{v:.1f}" + f" +- {e:.2g}" * bool(e) for v, e in zip(site, errors, strict=False)]
    fields, line = {"transmitter": site}, f"{'transmitter':<16}{', '.join(parts)} m"
    if test.origin is not None:
        degrees = geodesy.to_degrees(site[:2], test.origin)
        fields |= {"transmitter_deg": degrees, "origin_deg": test.origin}
        line += f", at latitude {degrees[0]:.6f} and longitude {degrees[1]:.6f}"
    return fields, [line]


def _fit_report(test: DriveTest, fit: ShadowingFit, floor_db: float | None) -> Report:
    errors, findings = fit.standard_errors(), (*test.findings, *fit.findings)
    names = ("intercept_db", "exponent", "sigma_db", "noise_db")
    values = {name: getattr(fit, name) for name in names}
    shown, (site, site_lines) = values | {"length": fit.length}, _site_report(test, fit)
    doubts = ", but see the findings" if findings else ""
    verdict = f"{fit.message}{doubts}" if fit.converged else "the fit did not converge"
    if fit.lost:
        above = np.sum(test.gain_db > floor_db)
        method = f"lost readings   taken as {fit.lost}; {above:,} rows are above the floor"
    else:
        method = f"log_likelihood  {fit.log_likelihood:.1f}"
    lines = [
        f"{len(test.gain_db):,} rows{' with heights' * (len(fit.transmitter) == 3)}: {verdict}",
        *(f"{name:<16}{with_error(value, errors[name])}" for name, value in shown.items()),
        *site_lines,
        method,
        "The intercept is the gain at 1 m; the length is the 1/e distance in metres.",
    ]
    if fit.lost:
        lines.append(
            "With a floor, trends in the residuals are harder to detect; --plot shows them."
        )
    fields = {
        "model": encode(fit.model),
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
        "standard_errors": errors,
        "rows": len(test.gain_db),
        "lost": fit.lost,
    }
    found, closing = findings_report(findings)
    return values | site | fields | found, lines + closing


def _fit(arguments: Namespace, test: DriveTest, source: str) -> ShadowingFit:
    if len(test.gain_db) > _SLOW_ROWS:
        say(f"{source}: fitting {len(test.gain_db):,} rows")
    # The warnings are given again with their source, which tells the groups apart.
    with warnings.catch_warnings(action="ignore", category=JaxfadeWarning):
        fit = fit_shadowing(*test, **given(arguments, "floor_db", "lost", "average_repeats"))
    report(source, fit.findings)
    return fit


def _write(arguments: Namespace, test: DriveTest, fit: ShadowingFit) -> Report:
    (fields, lines), radio_map = _fit_report(test, fit, arguments.floor_db), None
    if arguments.map is not None:
        levels = arguments.level_db, arguments.floor_db, float(np.nanmedian(test.gain_db))
        level = next(value for value in levels if value is not None)
        radio_map = RadioMap.around(test, fit, arguments.map_points or 256, level)
        radio_map.save(arguments.map)
        shape, share = radio_map.mean_db.shape, float(radio_map.chance_above.mean())
        fields["map"] = {
            "file": arguments.map,
            "shape": shape,
            "level_db": level,
            "share_above": share,
        }
        lines.append(
            f"Map: {shape[0]} x {shape[1]} points in {one_line(arguments.map)}; about {share:.0%} "
            f"of its area is above {level:g} dB."
        )
    draw = functools.partial(draw_fit, test, fit, arguments.floor_db, radio_map)
    write_outputs(arguments, fit.model, prepare_outputs(arguments), draw, panels=3)
    return fields, lines


def _outputs_by_group(arguments: Namespace, names: list[str]) -> list[Namespace]:
    """The arguments for each group, whose name goes before the suffix of each output."""
    tags = [re.sub(r"[^\w.-]", "_", name)[:60] for name in names]
    if len({tag.casefold() for tag in tags}) < len(tags):
        tags = [f"{number}-{tag}" for number, tag in enumerate(tags, 1)]
    paths = {name: Path(path) for name, path in given(arguments, *_OUTPUTS).items()}
    renamed = [
        {name: str(path.with_stem(f"{path.stem}-{tag}")) for name, path in paths.items()}
        for tag in tags
    ]
    check_outputs(
        [path for own in renamed for path in own.values()], [arguments.file, arguments.sites]
    )
    return [Namespace(**vars(arguments) | own) for own in renamed]


def _groups(arguments: Namespace) -> Report:
    options, groups, lines = _reader_options(arguments), {}, []
    tests = load_drive_tests(
        arguments.file, arguments.group, transmitters=_sites(arguments), **options
    )
    for (name, test), own in zip(
        tests.items(), _outputs_by_group(arguments, list(tests)), strict=True
    ):
        title = one_line(f"{arguments.group} {name}")
        try:
            fit = _fit(own, test, f"{arguments.file}, {title}")
        except ValueError as error:
            warn(f"{title} was not fitted: {error}")
            groups[name], body = {"error": str(error)}, [f"not fitted: {one_line(error)}"]
        else:
            groups[name], body = _write(own, test, fit)
        lines += ["", title, *body]
    if all("error" in fields for fields in groups.values()):
        raise ValueError(f"none of the {len(groups)} groups could be fitted")
    return {"group": arguments.group, "groups": groups}, lines[1:]


@jax.enable_x64(True)
def shadowing(arguments: Namespace) -> Report:
    """Fit path loss, shadowing and noise to a drive test, or to each group in it."""
    _check(arguments)
    if arguments.group is not None:
        return _groups(arguments)
    test = load_drive_test(arguments.file, **_reader_options(arguments))
    return _write(arguments, test, _fit(arguments, test, arguments.file))
