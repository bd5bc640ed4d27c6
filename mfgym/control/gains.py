"""The gains of a linear law under full observation, and the checks of those that a user gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at


@dataclass(frozen=True, eq=False)
class LinearGains:
    """Gains, or a gradient with respect to them. Each leading axis is time, of length 1 or T.

    Kx: (time, types, du, dx), on an agent's deviation from the mean of its type.
    Kz: (time, types*du, types*dx), on the types' means stacked.
    k:  (time, types*du).
    """

    Kx: Array
    Kz: Array
    k: Array

    @classmethod
    def build(
        cls, problem: Problem, Kx: ArrayLike = 0, Kz: ArrayLike = 0, k: ArrayLike = 0
    ) -> LinearGains:
        """Check gains given in the shapes of `Solution.Kx`, `.Kz` and `.k`.

        A time axis is optional, and a number is that multiple of the identity or a constant
        vector. With several types, one (du, dx) matrix Kx serves them all.
        """
        n_types, du, dx = problem.n_types, problem.du, problem.dx
        own = finite_array("Kx", Kx)
        if n_types > 1 and own.ndim > 2:
            if len(own) != n_types:
                raise MfgymError(
                    f"Kx has shape {own.shape}, but its first axis must list the {n_types} types. "
                    f"Give shape {(n_types, du, dx)}, or {(du, dx)} for all types alike."
                )
            by_type = [_timed("Kx of each type", gain, (du, dx), problem) for gain in own]
        else:
            by_type = [_timed("Kx", own, (du, dx), problem)] * n_types
        return cls(
            Kx=np.stack(by_type, axis=1),
            Kz=_timed("Kz", finite_array("Kz", Kz), (n_types * du, n_types * dx), problem),
            k=_timed("k", finite_array("k", k), (n_types * du,), problem),
        )

    @classmethod
    def zeros(cls, problem: Problem, time_varying: bool = False) -> LinearGains:
        """Zero gains: one set for all steps, or with `time_varying` one set for each."""
        constant = cls.build(problem)
        steps = problem.stages if time_varying else 1
        return cls(*(np.repeat(gain, steps, axis=0) for gain in constant.arrays))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """(Kx, Kz, k)."""
        return self.Kx, self.Kz, self.k

    def mean_action(self, t: int | NDArray[np.int64], Z: Array, xp: Any = np) -> Array:
        """V = Kz Z + k, for columns Z (..., types*dx, m). `t` may have a step for each `...`."""
        return at(self.Kz, t, xp) @ Z + at(self.k, t, xp)[..., None]

    def action(self, t: int, k: int, deviation: Array, Z: Array) -> Array:
        """The law, for agents of type k. Arrays have a column for each agent."""
        du = self.Kx.shape[2]
        return at(self.Kx, t)[k] @ deviation + self.mean_action(t, Z)[k * du :][:du]

    def moved(self, direction: LinearGains, step: float) -> LinearGains:
        """These gains plus `step` times `direction`."""
        pairs = zip(self.arrays, direction.arrays, strict=True)
        return LinearGains(*(gain + step * change for gain, change in pairs))

    def check(self, problem: Problem) -> None:
        """Raise unless the gains are finite and their shapes suit `problem`."""
        shapes = [gain.shape[1:] for gain in LinearGains.zeros(problem).arrays]
        for name, gain, shape in zip(("Kx", "Kz", "k"), self.arrays, shapes, strict=True):
            allowed = sorted({(1, *shape), (problem.stages, *shape)})
            if finite_array(name, gain).shape not in allowed:
                raise MfgymError(
                    f"LinearGains.{name} has shape {np.shape(gain)}, but this problem needs "
                    f"{' or '.join(map(str, allowed))}. Use LinearGains.build(problem, ...)."
                )


def finite_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise MfgymError(
            f"{name} must be a number or a rectangular array of numbers, not {value!r}."
        ) from None
    if not np.isfinite(array).all():
        raise MfgymError(f"{name} must hold finite numbers, but it holds NaN or infinity.")
    return array


def _timed(name: str, gain: Array, shape: tuple[int, ...], problem: Problem) -> Array:
    """`gain` with a leading time axis. The number of axes says whether it has one already."""
    if gain.ndim == 0 and (len(shape) == 1 or gain == 0):
        return np.full((1, *shape), gain)
    if gain.ndim == 0 and shape[0] == shape[1]:
        return gain * np.eye(shape[0])[None]
    if gain.shape == shape:
        return gain[None]
    if problem.finite and gain.shape == (problem.steps, *shape):
        return gain
    came = f"is the number {gain}" if gain.ndim == 0 else f"has shape {gain.shape}"
    varying = f", or {(problem.steps, *shape)} for one at each step" if problem.finite else ""
    raise MfgymError(f"{name} {came}. Give an array of shape {shape}{varying}.")
