"""Collecting experience for the two learners here, with a switch for each bug in doing so.

An agent's input is its normalised observation, and the one before it as a short memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import mfgym
from baselines.bugs.network import Array
from mfgym.suite import Task

TEAMS: int = 48
STEPS: int = 8  # of each agent, in a rollout
Act = Callable[[Array], NDArray[Any]]  # from inputs to the env's actions


class Rollout(NamedTuple):
    """Each is (steps, agents of all teams, ...)."""

    inputs: Array
    actions: Array
    rewards: Array
    next_inputs: Array
    terminated: NDArray[np.bool_]  # so that the next input has no value
    ended: NDArray[np.bool_]  # in any way


class Collector:
    def __init__(self, task: Task, seed: int, bug: str | None, **options: Any) -> None:
        self.env = task.agent_vec_env(TEAMS, **options)
        self.env.seed(seed)
        self.env.action_space.seed(seed)
        self._bug = bug
        self._n_agents = task.n_agents
        self.mean, self.std = self._statistics()
        self.input_size = 2 * len(self.mean)
        self.rollouts = task.steps_left // ((STEPS + 1) * self.env.num_envs)
        self._inputs = self._joined(self.env.reset(), 0.0)

    def collect(self, act: Act) -> Rollout:
        """A step more is played than is returned, since some bugs read one step ahead."""
        steps = [self._step(act) for _ in range(STEPS + 1)]
        rollout = Rollout(*map(np.array, zip(*steps, strict=True)))
        return Rollout._make(each[:-1] for each in self._with_bug(rollout))

    def _statistics(self) -> tuple[Array, Array]:
        """The normaliser's, from a few steps of random actions."""
        env = self.env
        observations: list[Any] = [env.reset()]
        for _ in range(STEPS):
            actions = np.array([env.action_space.sample() for _ in range(env.num_envs)])
            observations.append(env.step(actions if actions.ndim == 1 else actions / 3)[0])
        seen = np.concatenate(observations)
        return seen.mean(axis=0), np.maximum(seen.std(axis=0), 0.1)

    def _joined(self, observations: Any, memory: Any) -> Array:
        by_team = observations.reshape(TEAMS, self._n_agents, -1)
        if self._bug == "first_agents_observation":
            by_team = np.repeat(by_team[:, :1], self._n_agents, axis=1)
        if self._bug == "observations_in_other_order":
            by_team = by_team[:, ::-1]
        present = (by_team.reshape(observations.shape) - self.mean) / self.std
        return np.hstack([present, np.broadcast_to(memory, present.shape)])

    def _step(self, act: Act) -> tuple[Any, ...]:
        inputs = self._inputs
        actions = act(inputs)
        observations, rewards, ended, infos = self.env.step(actions)
        truncated = np.array([info.get("TimeLimit.truncated", False) for info in infos])
        pairs = zip(infos, observations, strict=True)
        final = np.array([info.get("terminal_observation", row) for info, row in pairs])
        memory = inputs[:, : len(self.mean)]
        next_inputs = self._joined(final, memory)
        if self._bug != "memory_not_cleared":
            memory = memory * ~ended[:, None]
        self._inputs = self._joined(observations, memory)
        return inputs, actions, rewards, next_inputs, ended & ~truncated, ended

    def _with_bug(self, rollout: Rollout) -> Rollout:
        inputs, _, rewards, _, terminated, ended = rollout
        following = np.roll(inputs, -1, axis=0)  # which after an end is the next episode's first
        by_team = rewards.reshape(len(rewards), TEAMS, self._n_agents)

        def shifted_ends(steps: int) -> dict[str, Any]:
            flags = np.roll(terminated, steps, axis=0), np.roll(ended, steps, axis=0)
            return {"next_inputs": following, "terminated": flags[0], "ended": flags[1]}

        never = np.zeros_like(ended)
        changes: dict[str | None, dict[str, Any]] = {
            "time_limit_as_termination": {"terminated": ended},
            "bootstraps_from_reset": {"next_inputs": following},
            "bootstraps_after_termination": {"terminated": never},
            "ignores_episode_ends": {"next_inputs": following, "terminated": never, "ended": never},
            "done_one_step_early": shifted_ends(-1),
            "done_one_step_late": shifted_ends(1),
            "returns_cross_episodes": {"ended": never},
            "reward_one_step_early": {"rewards": np.roll(rewards, -1, axis=0)},
            "rewards_in_other_order": {"rewards": by_team.swapaxes(1, 2).reshape(rewards.shape)},
            "first_agents_reward": {"rewards": np.repeat(by_team[..., 0], self._n_agents, axis=1)},
            "averages_rewards": {"rewards": np.repeat(by_team.mean(-1), self._n_agents, axis=1)},
        }
        return rollout._replace(**changes.get(self._bug, {}))


class Trained(mfgym.Policy):
    """Its state is the observation before the present one."""

    def __init__(self, greedy: Act, collector: Collector, bug: str | None) -> None:
        self.greedy = greedy
        self.mean, self.std = collector.mean, collector.std
        if bug == "normaliser_left_out":
            self.mean, self.std = 0 * self.mean, 1 + 0 * self.std

    def predict(
        self,
        observation: Array,
        state: Array | None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], Array]:
        present = (observation - self.mean) / self.std
        memory = np.zeros_like(present) if state is None else state
        return self.greedy(np.hstack([present, memory])), present
