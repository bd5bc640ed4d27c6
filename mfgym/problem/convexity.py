"""The conditions under which a problem has an optimum: convex costs and true covariances."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem.rounding import ROUNDING, semidefinite_spectrum
from mfgym.problem.schema import STATE_WEIGHTS
from mfgym.problem.values import Array

if TYPE_CHECKING:
    from mfgym.problem.model import Problem

_SINGULAR = 1e-14
_FEW_DIGITS = 1e-4  # a negative eigenvalue this small may come from numbers that were cut short
_COVARIANCE = "A covariance cannot give any direction a negative variance."
_STATE_COST = "Otherwise the cost rewards running away; check the signs."
_ACTION_COST = "Every action must cost something; check the signs, or add a small diagonal."


def _require(
    label: str, terms: list[Array], advice: str, rounding: float = ROUNDING, strict: bool = False
) -> None:
    """Refuse unless the sum of `terms` is positive semidefinite (definite if `strict`)."""
    total, least = (
        np.array(sum(terms), ndmin=3),
        semidefinite_spectrum(terms, rounding).values[:, 0],
    )
    bad = least <= _SINGULAR if strict else least < -rounding
    if bad.any():
        t = int(bad.argmax())
        if not strict and least[t] > -_FEW_DIGITS:
            advice = (
                "That is as small as the rounding of float32, or of printed numbers: compute the "
                "matrix in float64, and give all its digits."
            )
        raise MfgymError(
            f"{label} must be positive {'definite' if strict else 'semidefinite'}, but"
            f"{f' at step {t}' * (len(total) > 1)} its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(total[t])[0]:.4g}. {advice}"
        )


def _weighted(problem: Problem, key: str) -> Array:
    """The types' weighted matrices as one form on the stacked means; S fills whole rows."""
    blocks = [np.array(kind.weight * getattr(kind, key), ndmin=3) for kind in problem.types]
    width = blocks[0].shape[1]
    result = np.zeros((max(map(len, blocks)), len(blocks) * width, len(blocks) * width))
    for k, block in enumerate(blocks):
        rows = slice(k * width, (k + 1) * width)
        result[:, rows, slice(None) if key == "S" else rows] = block
    return (result + result.swapaxes(1, 2)) / 2


def check_convexity(problem: Problem) -> None:
    """Refuse costs with no minimum, and covariances that are none."""
    for kind in problem.types:
        of_type = f" of type {kind.name!r}" * (problem.n_types > 1)
        _require("R" + of_type, [kind.R], _ACTION_COST, strict=True)
        for key in ("Q", "Q_final"):
            _require(key + of_type, [getattr(kind, key)], _STATE_COST)
        for key in ("Sigma_X", "Sigma_W", "Sigma_V"):
            _require(key + of_type, [getattr(kind, key)], _COVARIANCE)
    for key in ("Sigma_X_common", "Sigma_W_common"):
        _require(key, [getattr(problem, key)], _COVARIANCE)
    Q, S, R, Q_final = (_weighted(problem, key) for key in ("Q", "S", "R", "Q_final"))
    rounding = problem.rounding_of(*STATE_WEIGHTS)
    _require("Q + P + sym(S)", [Q, problem.P, S], _STATE_COST, rounding)
    _require("Q_final + P_final", [Q_final, problem.P_final], _STATE_COST, rounding)
    _require("R + R_mean", [R, problem.R_mean], _ACTION_COST, strict=True)
