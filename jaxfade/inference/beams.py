"""What an array's geometry says about directions, in NumPy float64."""

import math

import numpy as np
from jaxtyping import Complex, Float

_MAX_CANDIDATES = 2**16
_BLOCK_VALUES = 2**21


class Beams:
    """The directions that an array can tell apart, on a grid finer than its beams.

    Attributes:
        rank: 1 for a line, 2 for a plane and 3 for a volume.
        width: About one beam's width, in direction cosine.
    """

    def __init__(self, positions: Float[np.ndarray, "n 3"]) -> None:
        self.positions = positions - positions.mean(axis=0)
        _, sizes, axes = np.linalg.svd(self.positions, full_matrices=len(positions) < 3)
        self.rank = int(np.sum(sizes > 1e-5 * sizes[0]))
        if not self.rank:
            raise ValueError("positions must hold at least two different working antennas")
        self.span = axes[: self.rank]
        # Of the directions that the array cannot see, the one nearest +z, or else +y or +x.
        unseen = (np.eye(3) - self.span.T @ self.span)[::-1]
        normal = next((row for row in unseen if np.linalg.norm(row) > 1e-3), np.zeros(3))
        self.normal = normal / (np.linalg.norm(normal) or 1)
        self.width = min(1 / np.ptp(self.positions @ self.span.T, axis=0).max(), 0.5)
        self.candidates = self.canonical(self._grid())

    def _grid(self) -> Float[np.ndarray, "candidates 3"]:
        step = self.width / 4
        if self.rank == 1:
            return (
                np.linspace(-1, 1, min(math.ceil(2 / step), _MAX_CANDIDATES))[:, None] * self.span
            )
        count = min(math.ceil((np.pi if self.rank == 2 else 4 * np.pi) / step**2), _MAX_CANDIDATES)
        # A sunflower spiral covers the disk, or the sphere, evenly.
        share, turn = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
        radius = np.sqrt(share) if self.rank == 2 else 2 * np.sqrt(share * (1 - share))
        spiral = np.stack([radius * np.cos(turn), radius * np.sin(turn), 1 - 2 * share], axis=-1)
        return spiral[:, : self.rank] @ self.span

    def canonical(self, directions: Float[np.ndarray, "... 3"], lift: float = 0.0) -> np.ndarray:
        """Of the directions that look the same, the one on the side of `normal`.

        `lift` keeps it off the array's own plane or axis, where the likelihood has a saddle.
        """
        seen = directions @ self.span.T @ self.span
        height = np.sqrt(np.maximum(1 - np.sum(seen**2, axis=-1, keepdims=True), lift**2))
        result = seen + height * self.normal
        return result / np.linalg.norm(result, axis=-1, keepdims=True)

    def residual_peaks(
        self, covariance: Complex[np.ndarray, "n n"], root: Complex[np.ndarray, "n k"], count: int
    ) -> list[tuple[Float[np.ndarray, "3"], float]]:
        """Where one more wave would raise the likelihood most, and with what power.

        For a steering vector a, the gain grows with a^H C^-1 S C^-1 a / a^H C^-1 a.
        """
        inverse = np.linalg.inv(covariance)
        solved = (inverse @ root).conj()
        expected, measured = [], []
        blocks = math.ceil(len(self.candidates) * len(self.positions) / _BLOCK_VALUES)
        for block in np.array_split(self.candidates, blocks):
            steering = np.exp(2j * np.pi * block @ self.positions.T)
            expected.append(np.sum((steering.conj() @ inverse) * steering, axis=-1).real)
            measured.append(np.sum(np.abs(steering @ solved) ** 2, axis=-1))
        gain = np.concatenate(expected)
        ratio = np.concatenate(measured) / gain
        peaks = []
        for _ in range(count):
            best = int(np.argmax(ratio))
            peaks.append((self.candidates[best], float((ratio[best] - 1) / gain[best])))
            apart = np.linalg.norm((self.candidates - self.candidates[best]) @ self.span.T, axis=-1)
            ratio = np.where(apart < 1.5 * self.width, 0, ratio)
        return peaks
