"""A Kalman filter's two steps on the error, which is kept as a square root S of its covariance.

A root holds twice the range of sizes, so a vague start does not swamp a precise reading. Rows of S
are only ever combined with numbers that have no unit, so the filter needs no balancing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mfgym.algebra.rounding import ZERO_EIGENVALUE, diagonal_root, spectrum
from mfgym.problem import Array

# An exact reading is of a known state if it varies by less than these shares of its states'
# present standard deviations, and of the largest that they have had.
KNOWN_NOW, KNOWN_EVER = 1e-9, 1e-13


class Sensor(NamedTuple):
    """Combinations of a reading's components: `exact` y has no noise, `noisy` y has unit noise."""

    exact: Array
    noisy: Array

    @classmethod
    def of(cls, Sigma_V: Array) -> "Sensor":
        unit = diagonal_root(Sigma_V[None])[0]
        varied = unit > 0
        _, (values,), (axes,) = spectrum(Sigma_V[np.ix_(varied, varied)][None], unit[None, varied])
        mixed = axes.T @ (np.eye(len(unit))[varied] / unit[varied, None])
        noisy = values > ZERO_EIGENVALUE
        # Each component less its noisy part: unlike eigenvectors, these are the same in any units.
        quiet = axes[:, ~noisy][np.sum(axes[:, ~noisy] ** 2, axis=1) > ZERO_EIGENVALUE]
        exact = np.vstack([np.eye(len(unit))[~varied], quiet @ mixed[~noisy]])
        return cls(exact, mixed[noisy] / np.sqrt(values[noisy, None]))


def predict(S: Array, A: Array, noise_root: Array) -> Array:
    """The root of A S S' A' + Sigma_W. It stays square."""
    moved = A @ S
    if not noise_root.size or not S.size:
        return moved
    triangle = lapack.dgeqrf(np.concatenate([moved, noise_root], axis=1).T)[0][: len(S)]
    return triangle.T * np.tri(len(S))


def update(
    S: Array, Cx: Array, sensor: Sensor, largest: Array | float = 0.0
) -> tuple[Array, Array]:
    """The gain L = P Cx' (Cx P Cx' + Sigma_V)^-1 for P = S S', and the root of (I - L Cx) P.

    `largest` is the most that each state's standard deviation has been.
    """
    L = np.zeros(Cx.shape[::-1])
    if len(sensor.exact) and S.size:
        doubt = KNOWN_NOW * np.linalg.norm(S, axis=1) + KNOWN_EVER * largest
        doubt = abs(sensor.exact) @ abs(Cx) @ doubt
        readings = sensor.exact / np.where(doubt > 0, doubt, 1.0)[:, None]
        S, strengths, directions = _along_readings(S, readings @ Cx)
        learned = strengths > 1
        L = S[:, : len(strengths)] / np.where(learned, strengths, np.inf) @ directions @ readings
        S[:, : len(strengths)] *= ~learned
    if len(sensor.noisy) and S.size:
        S, strengths, directions = _along_readings(S, sensor.noisy @ Cx)
        seen, shrink = S[:, : len(strengths)], 1 / np.hypot(1, strengths)
        seen *= shrink
        gain = seen * (strengths * shrink) @ directions @ sensor.noisy
        L = L + gain - gain @ Cx @ L if len(sensor.exact) else gain
    return L, S


def _along_readings(S: Array, C: Array) -> tuple[Array, Array, Array]:
    """Turn the root so that its first columns each show in one direction of the readings C s.

    It returns that root, how strongly those columns show, and the directions as rows.
    """
    U, strengths, Vt, _ = lapack.dgesdd(C @ S)
    return S @ Vt.T, strengths, U.T[: len(strengths)]
