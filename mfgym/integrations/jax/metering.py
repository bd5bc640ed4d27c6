"""A step's regret for one team, as `mfgym.tracking.meter` measures it for a batch."""

import jax.numpy as jnp

from mfgym.control import solve
from mfgym.control.estimates import corrected, predicted
from mfgym.control.kalman import filters
from mfgym.control.regret import mean_action_error, regret_terms, split_means
from mfgym.equations import Values
from mfgym.integrations.jax.namespace import Arrays
from mfgym.integrations.jax.team import as_batch
from mfgym.problem import Problem, at

Priors = tuple[Values, ...]  # the central filter's, (dx, agents) a type; none unless noisy


class Meter:
    def __init__(self, problem: Problem, episode_steps: int, xp: Arrays) -> None:
        self._solution, self._xp = solve(problem), xp
        central = filters(problem, "central") if problem.noisy else ()
        self._gains = [each.gains.upto(episode_steps)[:episode_steps] for each in central]

    def start(self) -> Priors:
        problem = self._solution.problem
        filtered = problem.types if self._gains else ()
        return tuple(
            jnp.zeros((problem.dx, agent_type.n_agents), self._xp.dtype) for agent_type in filtered
        )

    def measure(
        self, t: Values, priors: Priors, own: Values, Z: Values, u: Values
    ) -> tuple[Values, Priors]:
        """The regret of the actions `u`, and the next priors. `own` is what the agents saw."""
        solution, problem, xp = self._solution, self._solution.problem, self._xp
        deviations, _ = split_means(as_batch(own), problem, xp)
        efforts, V = split_means(as_batch(u), problem, xp)
        next_priors = []
        for k, (prior, gains) in enumerate(zip(priors, self._gains, strict=True)):
            agent_type = problem.types[k]
            L, Cx, A, B = (
                at(each, t, xp) for each in (gains, agent_type.Cx, agent_type.A, agent_type.B)
            )
            estimate = corrected(prior, deviations[k][:, 0], L, Cx)
            next_priors.append(predicted(estimate, efforts[k][:, 0], A, B))
            deviations[k] = estimate[:, None]
        error = mean_action_error(solution, t, Z.T, V, xp)
        return regret_terms(solution, t, deviations, efforts, error, xp).sum(), tuple(next_priors)
