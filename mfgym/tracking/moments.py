"""The mean, spread and skewness of samples, in a form that can be merged without them."""

import math
from dataclasses import dataclass

import numpy as np

from mfgym.problem import Array


@dataclass(frozen=True)
class Moments:
    """Central sums are in units of `size`, since the cubes of a diverged episode would overflow."""

    count: int
    mean: float
    size: float = 1.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, samples: Array) -> "Moments":
        if not np.isfinite(samples).all():
            with np.errstate(invalid="ignore", over="ignore"):
                return cls(len(samples), float(samples.sum()))
        size = float(np.abs(samples).max()) or 1.0
        mean = float((samples / size).mean())
        centred = samples / size - mean
        squares, cubes = float(np.sum(centred**2)), float(np.sum(centred**3))
        return cls(len(samples), mean * size, size, squares, cubes)

    @property
    def std(self) -> float:
        """Of the samples, with count - 1 degrees of freedom."""
        return self.size * math.sqrt(self.squares / (self.count - 1))

    @property
    def skewness(self) -> float:
        return float(self.cubes / self.count / (self.squares / (self.count - 1)) ** 1.5)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        if not (math.isfinite(self.mean) and math.isfinite(other.mean)):
            return Moments(count, self.mean + other.mean)
        size = max(abs(part.mean) + part.size * bool(part.squares) for part in (self, other)) or 1.0
        mean = self.mean / count * self.count + other.mean / count * other.count
        squares = cubes = 0.0
        for part in (self, other):
            unit = part.size / size if part.squares else 0.0
            shift = part.mean / size - mean / size
            squares += part.squares * unit**2 + part.count * shift**2
            cubes += (part.cubes * unit + 3 * shift * part.squares) * unit**2
            cubes += part.count * shift**3
        return Moments(count, mean, size, squares, cubes)
