"""`jaxfade fit`. It works in 64 bits, so that error bars can be trusted."""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxfade.cli.fit_report import Reporter, draw_fit
from jaxfade.cli.results import prepare_outputs, write_outputs
from jaxfade.cli.shared import Report, given, refuse_together, say, stoppable_at_once
from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.inference.fit_clusters import fit_clusters
from jaxfade.inference.fit_each import fit_each
from jaxfade.inference.result import FitResult
from jaxfade.io.channels import Channels, read_channels

_READING = (
    "samples_variable positions_variable antenna_axis antenna_order coordinate_axis frequency each"
)
_FITTING = "clusters max_clusters diffuse equal_power fit_gains"


def _read(arguments: Namespace) -> Channels:
    refuse_together(arguments, "positions", "shape")
    if len(given(arguments, "shape", "spacing")) == 1:
        raise ValueError("--shape and --spacing go together")
    positions = Grid(arguments.shape, arguments.spacing) if arguments.shape else arguments.positions
    options = given(arguments, *_READING.split())
    channels, account = read_channels(arguments.file, positions, **options)
    if not arguments.quiet:
        say(account)
    return channels


def _numbered(arguments: Namespace, number: int) -> Namespace:
    """The arguments with a part's number in the name of each output."""
    paths = {name: Path(path) for name, path in given(arguments, "save", "plot").items()}
    names = {name: str(path.with_stem(f"{path.stem}-{number}")) for name, path in paths.items()}
    return Namespace(**vars(arguments) | names)


def _write(arguments: Namespace, result: FitResult) -> None:
    figure = prepare_outputs(arguments, arguments.positions)
    write_outputs(arguments, result.model, figure, functools.partial(draw_fit, result), panels=3)


def _each_apart(
    arguments: Namespace, channels: Channels, reporter: Reporter, **options: Any
) -> Report:
    for number in range(len(channels.samples)):
        prepare_outputs(_numbered(arguments, number), arguments.positions)
    fields, lines = [], []
    with stoppable_at_once():
        results = fit_each(fit_clusters, *channels, **options)
        for number, result in enumerate(tqdm(results, "errors", disable=arguments.quiet)):
            entry, text = reporter.report(result) if result else (None, ["refused"])
            fields.append(entry)
            lines += [f"part {number}", *(f"  {line}" for line in text)]
    for number, result in enumerate(results):
        if result:
            _write(_numbered(arguments, number), result)
    return {"fits": fields}, lines


@jax.enable_x64(True)
def clusters(arguments: Namespace) -> Report:
    """Fit clusters to snapshots."""
    prepare_outputs(arguments, arguments.positions)
    with stoppable_at_once():
        points, samples = channels = _read(arguments)
    dead = [checks.whole_number("--dead", index, 0, len(points) - 1) for index in arguments.dead]
    mask = checks.mask(~np.isin(np.arange(len(points)), dead), (len(points),))
    reporter = Reporter(checks.padded(checks.points("positions", points, 3)[mask], 3))
    options: dict[str, Any] = given(arguments, *_FITTING.split()) | {
        "mask": mask,
        "line_of_sight": "auto" if arguments.line_of_sight is None else arguments.line_of_sight,
        "progress": not arguments.quiet,
    }
    if arguments.each is not None:
        return _each_apart(arguments, channels, reporter, **options)
    with stoppable_at_once():
        result = fit_clusters(points, samples, **options)
        report = reporter.report(result)
    _write(arguments, result)
    return report
