"""Kalman gains for an agent's deviation from the mean of its type."""

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem import AgentType, Array, Problem, at

LONGEST_TRANSIENT = 50_000


def policy_filter(problem: Problem) -> str:
    """The kind of filter that the Riccati policy runs under this problem's sharing."""
    return {"mean_field": "baseline", "mean_observation": "central", "none": "local"}[
        problem.sharing
    ]


def filter_gains(problem: Problem, kind: str) -> tuple[Array, ...]:
    """L[t] (dx, dy) for each type. With an infinite horizon, the last holds from then on.

    "central" and "local" are the ordinary filter's gains. "baseline" scales Sigma_X and Sigma_W
    by 1 - 1/n. "printed" is the paper's predictor gain, A times the ordinary one.
    """
    gains = []
    for agent in problem.types:
        # A lone agent has no deviation to estimate, even if its readings miss an unstable mode.
        shares = {"central": float(agent.n_agents > 1), "baseline": 1 - 1 / agent.n_agents}
        L = _gains(problem, agent, (shares | {"local": 1.0, "printed": 1.0})[kind])
        gains.append(agent.A @ L if kind == "printed" else L)
    return tuple(gains)


@np.errstate(over="ignore", invalid="ignore")
def _gains(problem: Problem, kind: AgentType, share: float) -> Array:
    prior, gains, peak = share * kind.Sigma_X, [], np.zeros(problem.dx)
    for t in range(problem.steps if problem.finite else LONGEST_TRANSIENT):
        A, C = at(kind.A, t), at(kind.Cx, t)
        # An exact reading of a known state is rounding error: judge it by the state's past size.
        peak = np.maximum(peak, np.diag(prior))
        size = np.sqrt((abs(C) @ np.sqrt(peak)) ** 2 + abs(np.diag(kind.Sigma_V)))
        size[size == 0] = 1.0
        spread, axes = np.linalg.eigh((C @ prior @ C.T + kind.Sigma_V) / np.outer(size, size))
        informative = spread > 1e-14
        axes = axes[:, informative] / size[:, None]
        L = prior @ C.T @ (axes / spread[informative]) @ axes.T
        gains.append(L)
        keep = np.eye(problem.dx) - L @ C
        later = A @ (keep @ prior @ keep.T + L @ kind.Sigma_V @ L.T) @ A.T + share * kind.Sigma_W
        if not np.isfinite(later).all():
            if problem.discount**t < 1e-30:
                break
            raise MfgymError(
                "The deviation system is not detectable: the readings miss an unstable mode, so "
                "the cost is not finite. Let Cx see that mode, or use a short finite horizon."
            )
        if not problem.finite and (_settled(prior, later, peak) or problem.discount**t < 1e-30):
            break
        prior = (later + later.T) / 2
    else:
        if not problem.finite:
            _check_holdable(problem, gains[-2], gains[-1])
    return np.array(gains)


def _settled(prior: Array, later: Array, peak: Array) -> bool:
    """Whether the covariance is at rest. A vague start must not loosen the tolerance."""
    size = np.sqrt(np.clip(np.diag(prior).max(), 1e-14 * peak, peak))
    return bool((abs(later - prior) <= 1e-12 * np.outer(size, size)).all())


def _check_holdable(problem: Problem, before: Array, last: Array) -> None:
    """Holding a gain that still moves, while it still counts, would overstate the lower bound."""
    if problem.discount**LONGEST_TRANSIENT < 1e-10:
        return
    if problem.average or not np.allclose(last, before, rtol=1e-12, atol=0):
        raise MfgymError(
            f"The deviation system's filter has not settled after {LONGEST_TRANSIENT:,} steps: "
            "the readings miss a mode on the unit circle, or too little noise drives it. "
            "Use a lower discount or a finite horizon."
        )
