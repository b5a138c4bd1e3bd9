"""What a fit found wrong with its own model or data."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxfade.core.warn import JaxfadeWarning, UnitWarning, warn

UNIT_OF_POSITIONS = "unit_of_positions"


class Finding(NamedTuple):
    """One reason to doubt a fit. A fit whose model suits its data has none.

    Attributes:
        code: A name for programs to test, such as "nonzero_mean". It is the same in every release.
        found: What was found, with its size.
        advice: What to try.

    Examples:
        >>> print(jf.Finding("nonzero_mean", "the mean holds 40% of the power", "subtract it"))
        the mean holds 40% of the power; subtract it [nonzero_mean]
    """

    code: str
    found: str
    advice: str

    def __str__(self) -> str:
        return f"{self.found}; {self.advice} [{self.code}]"


def warn_of(findings: Iterable[Finding]) -> None:
    """Give one warning for each finding."""
    for finding in findings:
        warn(str(finding), UnitWarning if finding.code == UNIT_OF_POSITIONS else JaxfadeWarning)
