"""Memory: an agent sees each disturbance once, and must cancel it some steps later."""

from typing import Any

import numpy as np

from mfgym.control.linear import linear_cost
from mfgym.policies.analytic import Observations, RowPolicy
from mfgym.problem import Array, Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, best_own_law, own_gains
from mfgym.suite.protocol import UNITS

SMALL_GAIN = 0.01  # stores a measurement in an action, at almost no cost


def changes(delay: int) -> dict[str, Any]:
    """The disturbance enters the first state, and moves down the chain to the last, which costs."""
    first, *_, last = np.eye(delay + 2)
    return {
        "A": np.eye(delay + 2, k=-1),
        "B": last[:, None],
        "Q": np.diag(last),
        "Sigma_X": np.diag(first),
        "Sigma_W": np.diag(first),
        "Cx": first[None],
        "Sigma_V": 0,
        "sharing": "none",  # the mean would show the whole chain
    }


def control_changes(delay: int) -> dict[str, Any]:
    return changes(0)


class _LinearWithoutMemory(RowPolicy):
    """u = G_t (measurement, last action)."""

    def __init__(self, problem: Problem, G: Array) -> None:
        super().__init__(problem, UNITS)
        self._G = G

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        inputs = [self.layout.read(observations, field) for field in ("own", "last_action")]
        G = self._G[self.layout.step_of(observations)]
        return np.einsum("mij,mj->mi", G, np.hstack(inputs))


def handicap(problem: Problem) -> Handicap:
    """The last action is a little memory, so it is searched as one more state."""
    agent_type = problem.types[0]
    padded = {key: np.pad(getattr(agent_type, key)[0], (0, 1)) for key in ("A", "Q")}
    padded |= {key: np.pad(getattr(agent_type, key), (0, 1)) for key in ("Sigma_X", "Sigma_W")}
    B = np.vstack([agent_type.B[0], [1.0]])
    wider = Problem(n_agents=1, horizon=problem.horizon, B=B, R=agent_type.R[0], **padded)
    allowed = np.zeros((1, wider.dx))
    allowed[0, [0, -1]] = 1
    # The search starts from this: store a measurement in a small action, pass it on, cancel it.
    phase = np.arange(problem.steps) % (problem.dx - 1)
    start = np.zeros((problem.steps, 1, wider.dx))
    start[phase == 0, 0, 0] = SMALL_GAIN
    start[phase > 0, 0, -1] = 1.0
    start[phase == phase.max(), 0, -1] = -0.5 / SMALL_GAIN
    G = best_own_law(wider, allowed, problem.steps, start)
    policy = _LinearWithoutMemory(problem, G[..., [0, -1]])
    return Handicap(policy, linear_cost(wider, own_gains(wider, G)))


ABILITY = Ability(
    name="Memory",
    question="Can it act on what it saw some steps ago?",
    varies="steps between seeing and acting",
    settings=(2, 4, 12),
    changes=changes,
    lacking="is linear and without memory",
    handicap=handicap,
    control=Control("there is no delay between seeing and acting", control_changes),
    advice=Advice(
        "a window of earlier observations as inputs",
        switch="history",
        how=(
            "Give history=12 to whichever of the task's envs you use, which covers the longest "
            "delay. That can help even a recurrent network."
        ),
    ),
    also_measures=(
        "In principle, the use of the last action as a memory: a policy could store measurements "
        "in its action's last digits."
    ),
)
