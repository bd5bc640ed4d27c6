"""The best policy that mfgym knows for agents who act on their own observations."""

import numpy as np

from mfgym.control import solve
from mfgym.control.system import mean_field_system
from mfgym.envs.layout import Observations
from mfgym.policies.analytic import RiccatiPolicy, block
from mfgym.problem import Array, ProblemLike, at


class TeamPolicy(RiccatiPolicy):
    """The policy that costs `solve(problem).team_cost`. Each agent uses only its own observations.

    An agent's action moves the team's mean as well as its own deviation, and it cannot tell the two
    apart. This policy weighs both effects, where `RiccatiPolicy` minds only the second. Where that
    gains nothing, as when the optimum is known, it is `RiccatiPolicy`.

    >>> problem = mfgym.load("Coupled", sharing="none", n_agents=2)
    >>> mfgym.score(mfgym.TeamPolicy(problem), problem).cost < mfgym.solve(problem).baseline_cost
    True
    """

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        problem = self.problem
        self.law = solve(problem).team_law
        if self.law is None:
            return
        # The memory holds the law's own, then the Z that was expected, then a count of the steps.
        self._own_size = max(len(T) for T in self.law.at(0).T)
        expected_size = 0 if self._path else problem.n_types * problem.dx
        self._counts_steps = problem.noisy or not problem.finite
        self.memory_size = self._own_size + expected_size + self._counts_steps
        self._means = mean_field_system(problem)

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        if self.law is None:
            return super().act(observations, memory, deterministic)
        actions = np.empty((len(observations), self.problem.du))
        expected = slice(self._own_size, -1)
        for t, k, index in self.groups(observations, memory[:, -1] if self._counts_steps else None):
            group, law = observations[index], self.law.at(t)
            kept = slice(len(law.T[k]))
            Z = self._path.at(t)[:, None] if self._path else self.layout.read(group, "mean").T
            V = self.gains.mean_action(t, Z)
            own = memory[index, kept].T
            if not self._path:
                surprise = (Z - memory[index, expected].T) * (memory[index, -1] > 0)
                own = own - self.law.at(t - 1).Lambda[k] @ surprise
                memory[index, expected] = self._expected_means(t, Z, V).T
            measured = self.layout.read(group, "own").T - self._mean_measurement(group, Z, t, k)
            signal = np.vstack([own, measured])
            actions[index] = (law.G[k] @ signal + V[block(k, self.problem.du)]).T
            memory[index, kept] = (law.T[k] @ signal).T
        if self._counts_steps:
            memory[:, -1] += 1
        return actions

    def _expected_means(self, t: int, Z: Array, V: Array) -> Array:
        means = self._means
        return at(means.A, t) @ Z + at(means.B, t) @ V + at(means.drift, t)[:, None]
