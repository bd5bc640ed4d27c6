"""A team in JAX: dynamics, cost, observations and regret. Arrays are (agents, components)."""

from typing import Any

import jax
import jax.numpy as jnp

from mfgym.control import solve
from mfgym.control.kalman import corrected, filters, predicted
from mfgym.control.regret import mean_action_error, regret_terms, split_means
from mfgym.envs import Layout
from mfgym.envs.costs import SplitCost, local_costs, terms_cancel, with_mean
from mfgym.envs.equations import (
    StepMatrices,
    Values,
    final_matrices,
    last_mean,
    matrices_at,
    measurement,
    next_state,
    team_cost,
)
from mfgym.envs.layout import MEASURED, OBSERVATION_BOUND, warped
from mfgym.envs.noise import Draws
from mfgym.envs.options import dtype_name
from mfgym.envs.simulator import ATTRIBUTIONS
from mfgym.errors import MfgymError
from mfgym.problem import Problem, at

ENABLE_X64 = 'jax.config.update("jax_enable_x64", True)'

# The Kalman filter's prior estimates, (dx, agents) for each type. Empty under full observation.
Priors = tuple[Values, ...]


class Team:
    """Dynamics and costs, in physical units. A `draw` is laid out as `Draws` says."""

    def __init__(self, problem: Problem, reward: str, xp: "ArrayNamespace") -> None:
        self.problem = problem
        self.draws = Draws(problem)
        self._xp = xp
        self._attribution = ATTRIBUTIONS.get(reward)  # None for the team reward
        self._split_cost = SplitCost(problem) if terms_cancel(problem) else None

    def by_type(self, values: Values) -> list[Values]:
        return [values[agents] for agents in self.problem.slices]

    def means(self, values: Values) -> Values:
        """The types' means stacked, (1, K components)."""
        return jnp.concatenate([last_mean(part.T) for part in self.by_type(values)])[None]

    def start(self, draw: Values) -> Values:
        return jnp.concatenate(self.draws.starts(draw, self._xp))

    def move(self, t: Values, x: Values, u: Values, draw: Values) -> Values:
        step = matrices_at(self.problem, t, self._xp)
        w = self.draws.disturbances(draw, self._xp)
        Z, V = self.means(x), self.means(u)
        types = zip(step.types, self.by_type(x), self.by_type(u), w, strict=True)
        return jnp.concatenate([next_state(m, x, u, Z, V, w) for m, x, u, w in types])

    def measurements(self, t: Values, x: Values, draw: Values) -> Values:
        """None under full observation."""
        if not self.problem.noisy:
            return None
        step = matrices_at(self.problem, t, self._xp)
        Z = self.means(x)
        errors = self.draws.measurement_noise(draw, self._xp)
        types = zip(step.types, self.by_type(x), errors, strict=True)
        return jnp.concatenate([measurement(m, x, Z, error) for m, x, error in types])

    def costs(self, t: Values, x: Values, u: Values, next_x: Values) -> tuple[Values, Values]:
        """The team's cost, and the cost behind the reward: the same, or one for each agent.

        At the last step both include the final cost of `next_x`.
        """
        problem, xp = self.problem, self._xp
        step = matrices_at(problem, t, xp)
        if self._split_cost:
            cost = self._split_cost(t, as_batch(x), as_batch(u), xp)[0]
        else:
            cost = self._team_cost(step, x, u)
        attributed = self._attributed_cost(step, x, u, cost)
        if problem.has_final_cost:
            final = final_matrices(problem, xp)
            is_last = t == problem.steps - 1
            if self._split_cost:
                final_cost = problem.discount * self._split_cost(0, as_batch(next_x), None, xp)[0]
            else:
                final_cost = self._team_cost(final, next_x, u)
            attributed += jnp.where(is_last, self._attributed_cost(final, next_x, u, final_cost), 0)
            cost += jnp.where(is_last, final_cost, 0)
        if self._split_cost and self._attribution is local_costs:
            attributed = with_mean(attributed, cost)
        return cost, attributed

    def _team_cost(self, step: StepMatrices, x: Values, u: Values) -> Values:
        return team_cost(step, self.by_type(x), self.by_type(u), self.means(x), self.means(u))

    def _attributed_cost(self, step: StepMatrices, x: Values, u: Values, cost: Values) -> Values:
        if self._attribution is None:
            return cost
        Z, V = self.means(x), self.means(u)
        return self._attribution(step, self.by_type(x), self.by_type(u), Z, V, self._xp)


def measured_columns(
    layout: Layout, team: Team, x: Values, own: Values, u: Values, xp: "ArrayNamespace"
) -> Values:
    """(n, columns), from the states, what the agents see of them, and their last actions."""
    values = {"own": own, "mean": team.means(x), "mean_reading": team.means(own), "last_action": u}
    offset, gain = xp.asarray(layout.offset), xp.asarray(1 / layout.scale)
    parts = [
        (values[name] - offset[..., place]) * gain[..., place]
        for name, place in layout.fields.items()
        if name in MEASURED
    ]
    columns = xp.hstack([jnp.broadcast_to(part, (len(x), part.shape[1])) for part in parts])
    return warped(columns.T, layout.problem.warp, xp).T if layout.problem.warp else columns


def observations(
    layout: Layout, t: Values, measured: Values, past: Values, xp: "ArrayNamespace"
) -> Values:
    """(n, row_size), clipped to their space so that a policy can be called on any."""
    now = [at(layout.schedule(k), t, xp) for k in range(layout.problem.n_types)]
    scheduled = [
        jnp.broadcast_to(values, (agent_type.n_agents, len(values)))
        for values, agent_type in zip(now, layout.problem.types, strict=True)
    ]
    joined = jnp.hstack([measured, jnp.concatenate(scheduled), past])
    return jnp.where(
        jnp.isnan(joined), OBSERVATION_BOUND, joined.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND)
    )


class RegretTracker:
    """The regret of one step's actions, for `track_regret`.

    Under noisy observation it runs the central controller's Kalman filter on the deviations.
    """

    def __init__(self, problem: Problem, episode_steps: int, xp: "ArrayNamespace") -> None:
        self._solution = solve(problem)
        self._xp = xp
        central = filters(problem, "central") if problem.noisy else ()
        self._kalman_gains = [each.gains.upto(episode_steps)[:episode_steps] for each in central]

    def first_priors(self) -> Priors:
        problem = self._solution.problem
        filtered = problem.types if problem.noisy else ()
        return tuple(jnp.zeros((problem.dx, each.n_agents), self._xp.dtype) for each in filtered)

    def __call__(
        self, t: Values, priors: Priors, own: Values, Z: Values, u: Values
    ) -> tuple[Values, Priors]:
        """The regret of the actions `u`, and the next priors. `own` is what the agents saw."""
        problem, xp = self._solution.problem, self._xp
        deviations, _ = split_means(as_batch(own), problem, xp)
        action_deviations, V = split_means(as_batch(u), problem, xp)
        next_priors = []
        for k, (prior, gains) in enumerate(zip(priors, self._kalman_gains, strict=True)):
            agent_type = problem.types[k]
            L, Cx = at(gains, t, xp), at(agent_type.Cx, t, xp)
            A, B = at(agent_type.A, t, xp), at(agent_type.B, t, xp)
            estimate = corrected(prior, deviations[k][:, 0], L, Cx)
            next_priors.append(predicted(estimate, action_deviations[k][:, 0], A, B))
            deviations[k] = estimate[:, None]
        error = mean_action_error(self._solution, t, Z.T, V, xp)
        terms = regret_terms(self._solution, t, deviations, action_deviations, error, xp)
        return terms.sum(), tuple(next_priors)


class ArrayNamespace:
    """`jax.numpy` with a fixed dtype: the problem's float64 constants would widen a float32 env."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype_name(jnp.result_type(float) if dtype is None else dtype)
        self.check_precision()

    def check_precision(self) -> None:
        """JAX would go on in float32 with no more than a warning."""
        if jax.dtypes.canonicalize_dtype(self.dtype) != self.dtype:
            raise MfgymError(
                f'dtype: "float64" needs JAX\'s 64-bit mode, which is off. Call {ENABLE_X64} first.'
            )

    def asarray(self, values: Any) -> jax.Array:
        return jnp.asarray(values, self.dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as pickle asks for
            raise AttributeError(name)
        return getattr(jnp, name)


def as_batch(values: Values) -> Values:
    """(components, 1, agents), as the NumPy simulator holds a batch of one env."""
    return values.T[:, None]
