"""The conditions under which a problem has an optimum, and its covariances are covariances.

With a finite horizon, every H_t = R + discount B'M_{t+1}B must be positive definite. That is
certain if the costs are convex. An infinite horizon needs a cost that is never negative.
"""

import numpy as np

from mfgym.algebra import Array
from mfgym.algebra.riccati_equation import step_back
from mfgym.algebra.rounding import ROUNDING, semidefinite_spectrum
from mfgym.errors import MfgymError
from mfgym.problem.record import ProblemRecord
from mfgym.problem.split import WEIGHTS, Subproblem, deviation_problem, mean_field_problem
from mfgym.problem.values import at

SINGULAR = 1e-14  # an eigenvalue on a unit diagonal
_FEW_DIGITS = 1e-4  # a negative one this small may come from numbers that were cut short
_FORGOTTEN = (
    1e-8  # of the largest that H has been: what rounding leaves of it is below this squared
)
_COVARIANCE = "A covariance cannot give any direction a negative variance."
_STATE_COST = "Otherwise the cost rewards running away; check the signs."
_ACTION_COST = (
    "Check the signs, add a small diagonal, or give the last action an effect by Q_final."
)
_CROSS = "The product of state and action outweighs their squares."


def check_existence(problem: ProblemRecord) -> None:
    for k, agent_type in enumerate(problem.types):
        of_type = f" of type {agent_type.name!r}" * (problem.n_types > 1)
        for key in ("Sigma_X", "Sigma_W", "Sigma_V"):
            _require_covariance(key + of_type, getattr(agent_type, key))
        if agent_type.n_agents > 1:  # a lone agent never deviates
            _check(deviation_problem(problem, k), problem, ("Q", "R", "cross", "Q_final"), of_type)
    for key in ("Sigma_X_common", "Sigma_W_common"):
        _require_covariance(key, getattr(problem, key))
    sums = "Q + P + sym(S)", "R + R_mean", "cross + cross_mean", "Q_final + P_final"
    _check(mean_field_problem(problem), problem, sums)


def _require_covariance(label: str, matrix: Array) -> None:
    if flaw := _flaw(label, [matrix[None]], _COVARIANCE, ROUNDING, forgiving=True):
        raise MfgymError(flaw)


def _flaw(
    label: str,
    terms: list[Array],
    advice: str,
    rounding: float,
    forgiving: bool,
    strict: bool = False,
) -> str | None:
    """Why the sum of `terms` is not positive semidefinite, or definite if `strict`."""
    least = semidefinite_spectrum(terms, rounding, forgiving).values[:, 0]
    bad = least <= SINGULAR if strict else least < -rounding
    if not bad.any():
        return None
    t, total = int(bad.argmax()), np.array(sum(terms))
    if not strict and least[t] > -_FEW_DIGITS:
        advice = (
            "That is as small as the rounding of float32, or of printed numbers: compute the "
            "matrix in float64, and give all its digits."
        )
    return (
        f"{label} must be positive {'definite' if strict else 'semidefinite'}, but"
        f"{f' at step {t}' * (len(total) > 1)} its smallest eigenvalue is "
        f"{np.linalg.eigvalsh(total[t])[0]:.4g}. {advice}"
    )


def _check(
    sub: Subproblem, problem: ProblemRecord, names: tuple[str, ...], of_type: str = ""
) -> None:
    (Q, R, cross, Q_final), size = (name + of_type for name in names), sub.A.shape[1]
    weights, rounding = [term.weight for term in sub.running], problem.rounding_of(*WEIGHTS)
    judged = rounding, not problem.finite
    flaw = (
        _flaw(R, [W[:, size:, size:] for W in weights], _ACTION_COST, *judged, problem.finite)
        or _flaw(Q, [W[:, :size, :size] for W in weights], _STATE_COST, *judged)
        or _flaw(f"the joint weight with {cross}", weights, _CROSS, *judged)
        or _flaw(Q_final, [term.weight for term in sub.final], _STATE_COST, *judged)
    )
    if flaw and not problem.finite:
        raise MfgymError(f"The {sub.name} has no optimum: on an infinite horizon, {flaw}")
    if flaw and (step := step_without_optimum(sub, problem)) is not None:
        raise MfgymError(
            f"The {sub.name} has no optimum: at step {step}, H = R + discount B'MB is not positive "
            f"definite, so some action costs nothing, or pays without limit. For an optimum to be "
            f"certain, {flaw}"
        )


@np.errstate(over="ignore", invalid="ignore")
def step_without_optimum(sub: Subproblem, problem: ProblemRecord) -> int | None:
    """The last step at which H is not positive definite. An overflow is left to the solver."""
    size, root = sub.A.shape[1], np.sqrt(problem.discount)
    M, W = (np.array(sum(term.weight for term in terms)) for terms in (sub.final, sub.running))
    M, sizes = M[0], np.array(sum(abs(term.weight[:, size:, size:]) for term in sub.running))
    largest = np.zeros(sub.B.shape[2])
    for t in reversed(range(problem.steps)):
        A, B = root * at(sub.A, t), root * at(sub.B, t)
        terms = np.diag(at(sizes, t) + abs(B.T) @ abs(M) @ abs(B))
        if not np.isfinite(terms).all():
            return None
        largest = np.maximum(largest, terms)
        unit = np.sqrt(np.where(largest > 0, terms + _FORGOTTEN * largest, 1.0))
        H = at(W, t)[size:, size:] + B.T @ M @ B
        if np.linalg.eigvalsh(H / np.outer(unit, unit))[0] <= SINGULAR:
            return t
        M = step_back(M, A, B, at(W, t)).M
    return None
