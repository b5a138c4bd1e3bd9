"""How commands print estimates, and write models and figures."""

import io
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfade.cli.parser import one_line
from jaxfade.cli.shared import Report, check_outputs
from jaxfade.core.atomic import atomic_write
from jaxfade.inference.findings import Finding
from jaxfade.io.extras import require
from jaxfade.io.models import save_model


def prepare_outputs(arguments: Namespace, *inputs: str | None) -> Any:
    """Check the outputs before the fit. Returns the figure to draw on, if one is wanted."""
    check_outputs([arguments.save, arguments.plot], [arguments.file, *inputs])
    if arguments.plot is None:
        return None
    if Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg; got {arguments.plot!r}")
    return require("matplotlib.figure", "plot", "--plot").Figure((11, 4), layout="constrained")


def write_outputs(
    arguments: Namespace, model: Any, figure: Any, draw: Callable[..., None], panels: int = 2
) -> None:
    """Save the model, and the figure that `draw` makes when given one set of axes a panel."""
    picture = io.BytesIO()
    if figure is not None:
        figure.set_figwidth(5.5 * panels)
        draw(*figure.subplots(1, panels))
        figure.savefig(picture, format=Path(arguments.plot).suffix[1:].lower())
    if arguments.save is not None:
        save_model(model, arguments.save)
    if figure is not None:
        with atomic_write(arguments.plot) as file:
            file.write(picture.getvalue())


def with_error(value: Any, error: Any) -> str:
    return f"{value:.5g} +- {error:.2g}" if np.isfinite(error) else f"{value:.5g} (not identified)"


def findings_report(findings: Sequence[Finding]) -> Report:
    """The "findings" entry of `--json`, and the lines that end a fit's printed report."""
    lines = ["Findings:" if findings else "Findings: none; no check speaks against the model."]
    for finding in findings:
        lines += [
            f"  {finding.code}: {one_line(finding.found)}",
            f"    what to try: {one_line(finding.advice)}",
        ]
    return {"findings": [finding._asdict() for finding in findings]}, lines
