"""Which shapes of matrix stand for a link with more transmit antennas than columns.

A draw is a bare array, so a metric cannot ask where it came from. Links leave a note here whenever
they are built or drawn. The notes decide only whether to warn, and never change a number.
"""

from typing import NamedTuple


class Reduced(NamedTuple):
    """The true antennas, the mean power of an entry, and whether it is the latest of its shape."""

    transmit_antennas: int
    power: float
    latest: bool


REDUCED: dict[tuple[int, ...], Reduced] = {}


def note_link(shape: tuple[int, ...], antennas: tuple[int, ...]) -> None:
    """Record that matrices of this shape now come from a link of (Nr, Nt) `antennas`."""
    if antennas[1] != shape[1]:
        power = antennas[0] * antennas[1] / (shape[0] * shape[1])
        REDUCED[shape] = Reduced(antennas[1], power, latest=True)
    elif shape in REDUCED:
        REDUCED[shape] = REDUCED[shape]._replace(latest=False)
