"""Where a fit with a line of sight starts."""

import math

import numpy as np
from jaxtyping import Complex

from jaxfade.inference.array_checks import Record
from jaxfade.inference.array_data import ArrayData


def phase_drifts(record: Record) -> bool:
    """Whether more of the strongest beam is steady in amplitude than is steady in phase."""
    if not record.is_steady():
        return False
    beam, depth = record.strongest_beam, record.fading_depth()
    coherent = abs(beam.mean()) ** 2 / np.mean(abs(beam) ** 2)
    # For Rice fading of one phase, depth = 1 - coherent^2.
    return bool(1 - coherent**2 > depth * (1.1 + 6 / math.sqrt(record.looks)) + 1e-6)


def for_line_of_sight(data: ArrayData, concrete: bool) -> ArrayData:
    """The data with the way its phase behaves. Traced data is taken to have one phase."""
    if data.rows is None or data.sensors.real:
        raise ValueError("a line of sight needs complex samples; a covariance does not show it")
    drifting = concrete and phase_drifts(data.record)
    return data._replace(sensors=data.sensors._replace(drifting=drifting))


def turned_to_one_phase(data: ArrayData) -> Complex[np.ndarray, "t n"]:
    """The snapshots, turned so that the line of sight is roughly their mean."""
    rows = np.asarray(data.rows, complex)
    if not data.sensors.drifting:
        return rows
    return rows * np.exp(-1j * np.angle(data.record.strongest_beam))[:, None]
