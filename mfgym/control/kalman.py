"""Kalman gains for an agent's deviation from the mean of its type."""

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem import AgentType, Array, Problem, at

LONGEST_TRANSIENT = 50_000


def filter_gains(problem: Problem, kind: str) -> tuple[Array, ...]:
    """L[t] (dx, dy) for each type. With an infinite horizon, the last holds from then on.

    "central" and "local" are the ordinary filter's gains. "baseline" scales Sigma_X and Sigma_W
    by 1 - 1/n. "printed" is the paper's predictor gain, A times the ordinary one.
    """
    gains = []
    for agent in problem.types:
        L = _gains(problem, agent, 1 - 1 / agent.n_agents if kind == "baseline" else 1.0)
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
        still = (abs(later - prior) <= 1e-14 * np.sqrt(np.outer(peak, peak))).all()
        if not problem.finite and (still or problem.discount**t < 1e-30):
            break
        prior = (later + later.T) / 2
    else:
        if problem.average:
            raise MfgymError(
                f"The deviation system's filter has not settled after {LONGEST_TRANSIENT:,} steps: "
                "the readings miss a mode on the unit circle, or no noise drives it. Use a discount."
            )
    return np.array(gains)
