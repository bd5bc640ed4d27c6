"""The JAX env with JaxMARL's interface: dicts by agent."""

from typing import Any

from mfgym.errors import require_extra

require_extra("jaxmarl", "jaxmarl")

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jaxmarl.environments.multi_agent_env import MultiAgentEnv  # noqa: E402
from jaxmarl.environments.spaces import Box, Discrete  # noqa: E402

from mfgym.envs.actions import (  # noqa: E402
    check_agents,
    count_joint_actions,
    split_joint_actions,
)
from mfgym.envs.layout import OBSERVATION_BOUND  # noqa: E402
from mfgym.errors import MfgymError  # noqa: E402
from mfgym.integrations.jax.env import JaxEnv, State  # noqa: E402

ByAgent = dict[str, jax.Array]


class JaxMARLEnv(MultiAgentEnv):
    """Wraps what `mfgym.jax_env` or a suite task's `jax_env` returns.

    Each entry of an info has one value for each agent, as JaxMARL's baselines expect. With
    `action_levels`, an agent's action is one index, which counts through all its components'
    levels. Example:

        env = JaxMARLEnv(mfgym.jax_env("Coupled", n_agents=4, reward_scale="auto"))
        observations, state = env.reset(jax.random.key(0))  # {"agent_0": array, ...}
    """

    def __init__(self, env: JaxEnv) -> None:
        if not isinstance(env, JaxEnv):
            raise MfgymError(f"env: expected mfgym.jax_env(problem, ...), got {env!r:.80}.")
        super().__init__(env.n_agents)
        self.jax_env = env
        self.agents = env.problem.agent_names
        dtype = jnp.dtype(env.dtype)
        bound = jnp.asarray(env.action_bound, env.dtype)
        largest = 1.0 if env.options.bounded_observations else OBSERVATION_BOUND
        observation_space = Box(-largest, largest, (env.row_size,), dtype)
        self.observation_spaces = dict.fromkeys(self.agents, observation_space)
        action_space: Box | Discrete = Box(-bound, bound, bound.shape, dtype)
        if env.layout.action_levels:
            action_space = Discrete(count_joint_actions(env.layout))
        self.action_spaces = dict.fromkeys(self.agents, action_space)

    @jax.jit(static_argnums=0)
    def reset(self, key: jax.Array) -> tuple[ByAgent, Any]:
        observations, state = self.jax_env.reset(key)
        return self._by_agent(observations), state

    @jax.jit(static_argnums=0)
    def step(
        self, key: jax.Array, state: Any, actions: Any, reset_state: Any = None
    ) -> tuple[ByAgent, Any, ByAgent, ByAgent, ByAgent]:
        """The env resets itself, which is faster than JaxMARL's own auto-reset."""
        if reset_state is not None:
            return super().step(key, state, actions, reset_state)
        return self._in_dicts(*self.jax_env.step(key, state, self._stacked(actions)))

    def step_env(
        self, key: jax.Array, state: Any, actions: Any
    ) -> tuple[ByAgent, Any, ByAgent, ByAgent, ByAgent]:
        result = self.jax_env.step(key, state, self._stacked(actions), autoreset=False)
        return self._in_dicts(*result)

    def get_obs(self, state: Any) -> ByAgent:
        return self._by_agent(self.jax_env.rows(state))

    @property
    def agent_classes(self) -> dict[str, list[str]]:
        problem = self.jax_env.problem
        types = zip(problem.types, problem.slices, strict=True)
        return {agent_type.name: self.agents[agents] for agent_type, agents in types}

    def _stacked(self, actions: Any) -> jax.Array:
        check_agents(actions, self.agents)
        arrays = {agent: jnp.atleast_1d(jnp.asarray(actions[agent])) for agent in self.agents}
        layout = self.jax_env.layout
        size = 1 if layout.action_levels else self.jax_env.action_size
        for agent, action in arrays.items():
            if (action.size, action.shape[-1]) != (size, size):
                raise MfgymError(
                    f"The action of {agent} must have shape ({size},); got {action.shape}. For "
                    "several envs, apply jax.vmap to step."
                )
        stacked = jnp.stack([action.ravel() for action in arrays.values()])
        return split_joint_actions(stacked[:, 0], layout, jnp) if layout.action_levels else stacked

    def _in_dicts(
        self,
        observations: jax.Array,
        state: State,
        reward: jax.Array,
        done: jax.Array,
        info: ByAgent,
    ) -> tuple[ByAgent, State, ByAgent, ByAgent, ByAgent]:
        n = self.num_agents
        rewards = self._by_agent(jnp.broadcast_to(reward, (n,)))
        dones = dict.fromkeys([*self.agents, "__all__"], done)
        infos = {key: jnp.full(n, value) for key, value in info.items() if key != "final_rows"}
        return self._by_agent(observations), state, rewards, dones, infos

    def _by_agent(self, values: jax.Array) -> ByAgent:
        return dict(zip(self.agents, values, strict=True))
