"""A probe in the JAX env. `State.x` is what the agents observe, and `priors` the script's state."""

from typing import Any

import jax
import jax.numpy as jnp

from mfgym.envs.scripted import ScriptedProblem
from mfgym.integrations.jax.env import Info, State
from mfgym.suite.jax_task import TaskJaxEnv


@jax.tree_util.register_pytree_node_class
class ProbeJaxEnv(TaskJaxEnv):
    problem: ScriptedProblem

    def start(self, numbers: jax.Array) -> State:
        return self._first(self.problem.script.start(numbers, jnp))

    def following(self, last: State, first: State) -> State:
        return self._first(self.problem.script.carry_over(last.priors[0], first.priors[0], jnp))

    def advance(
        self, state: State, actions: jax.Array, numbers: jax.Array
    ) -> tuple[State, jax.Array, Info]:
        t = state.t.reshape(1, 1)
        u = self._xp.asarray(actions).T * self._xp.asarray(self.layout.action_scale)
        hidden, (costs,) = self.problem.script.step(t, state.priors[0], u, numbers, jnp)
        costs = self._xp.asarray(costs)
        past = jnp.hstack([state.x, state.past])[:, : state.past.shape[1]]
        paid = costs.mean() if self.options.reward == "team" else costs
        info = {"cost": costs.mean(), "diverged": state.diverged}
        return self._at(state.t + 1, hidden)._replace(past=past), -self.reward_scale * paid, info

    def _first(self, hidden: jax.Array) -> State:
        return self._at(jnp.zeros((), jnp.int32), hidden)

    def _at(self, t: jax.Array, hidden: jax.Array) -> State:
        x = self._xp.asarray(self.problem.script.observe(t.reshape(1, 1), hidden, jnp)[:, 0].T)
        past = jnp.tile(x, (1, self.options.history))
        return State(t, x, None, None, past, (self._xp.asarray(hidden),), jnp.zeros((), bool))

    def _draw(self, key: jax.Array, stream: Any, count: int) -> jax.Array:
        size = self.problem.script.draw_size
        return super()._draw(key, stream, size * self.n_agents).reshape(size, 1, self.n_agents)
