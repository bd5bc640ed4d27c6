"""The TorchRL env: a batch of teams, stepped by one simulator."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, MultiCategorical, Unbounded
from torchrl.envs import EnvBase

from mfgym.envs import Step
from mfgym.envs.actions import count_joint_actions, groups_of, team_actions
from mfgym.envs.bounding import bounded, must_bound_state
from mfgym.envs.core import EnvCore
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError, UnknownKeywordError, check_integer
from mfgym.problem import ProblemLike

DONE_KEYS = ("done", "terminated", "truncated")


class TorchRLEnv(EnvBase):
    """`num_envs` teams. With E envs, and n_k agents of the type `name`:

        (name, "observation")  (E, n_k, row_size)
        (name, "action")       (E, n_k, du); on a grid with du = 1 or `joint_levels`, (E, n_k)
        (name, "reward")       (E, n_k, 1)
        "state"                (E, n row_size): all observations, for a central critic
        "info"                 "cost", "diverged" and, if tracked, "regret": each (E, 1)

    `joint_levels` numbers all combinations of an agent's levels, for learners such as QMIX that
    choose one of a list. `set_seed(s)` and `reset(seed=s)` give env i the episodes of a Gymnasium
    env's seed s + i. With `bounded_state`, the state is tanh(all observations / 4).
    """

    bounds_state = False  # in older pickles

    def __init__(
        self,
        problem: ProblemLike | None = None,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        device: Any = None,
        joint_levels: bool = False,
        bounded_state: bool = False,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        core = EnvCore(problem, num_envs, render_mode, keywords, per_agent=True)
        super().__init__(device=device, batch_size=torch.Size([core.num_envs]))
        self.batch = core
        self.bounds_state = must_bound_state(bounded_state, core.options)
        self.episode_log = core.episode_log
        self.problem = core.problem
        self.layout = core.layout
        self._groups = groups_of(self.problem)
        names = self.problem.agent_names
        self.group_map = {group: names[agents] for group, agents in self._groups.items()}
        self._seeds: list[int] | None = None  # for the next reset
        self._terminated, self._truncated = np.zeros((2, core.num_envs), dtype=bool)
        self._make_specs(joint_levels)
        if seed is not None:
            self._set_seed(seed)

    def _set_seed(self, seed: int | None) -> None:
        if seed is not None:
            self._seeds = [check_integer("seed", seed, 0) + i for i in range(self.batch.num_envs)]

    def _reset(
        self,
        tensordict: TensorDictBase | None = None,
        seed: int | None = None,
        options: Any = None,
        **unknown: Any,
    ) -> TensorDict:
        if unknown:
            raise UnknownKeywordError(
                f"reset() got an unexpected keyword argument {next(iter(unknown))!r}. It takes "
                "seed and options."
            )
        self._set_seed(seed)
        mask = _mask(tensordict, "_reset")
        observations = self.batch.begin(self._seeds, mask, options)
        self._seeds = None
        chosen = slice(None) if mask is None else mask
        self._terminated[chosen] = self._truncated[chosen] = False
        return self._result(observations, None)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        active = _mask(tensordict, "_step")
        if active is not None and not (active | self._terminated | self._truncated).all():
            raise MfgymError(
                '"_step": all envs move together, and only those whose episodes have ended can be '
                "left out. Use a SerialEnv of single envs to step them apart."
            )
        step = self.batch.step(team_actions(tensordict, self.layout, self.batch.num_envs), active)
        moved = slice(None) if active is None else active
        self._terminated[moved] = step.terminated[moved]
        self._truncated[moved] = step.truncated[moved]
        return self._result(step.rows, step)

    def render(self, mode: str = "rgb_array") -> NDArray[np.uint8] | None:
        """The first env's episode so far."""
        return self.batch.frame(0)

    def _make_specs(self, joint_levels: bool) -> None:
        envs = self.batch.num_envs
        size = self.batch.row_size
        dtype = getattr(torch, self.batch.dtype)
        observations, actions, rewards = (Composite(shape=(envs,)) for _ in range(3))
        for group, names in self.group_map.items():
            shape = (envs, len(names))
            observation = Unbounded((*shape, size), dtype=dtype)
            observations[group] = Composite(observation=observation, shape=shape)
            actions[group] = Composite(action=self._action_spec(shape, joint_levels), shape=shape)
            rewards[group] = Composite(reward=Unbounded((*shape, 1)), shape=shape)
        flag = Categorical(2, (envs, 1), dtype=torch.bool)
        info = {key: Unbounded((envs, 1)) for key in self.batch.info(None)} | {"diverged": flag}
        observations["state"] = Unbounded((envs, self.problem.n_agents * size), dtype=dtype)
        observations["info"] = Composite(info, shape=(envs,))
        self.full_observation_spec = observations
        self.full_action_spec = actions
        self.full_reward_spec = rewards
        self.full_done_spec = Composite({key: flag.clone() for key in DONE_KEYS}, shape=(envs,))

    def _action_spec(self, shape: tuple[int, int], joint_levels: bool) -> Any:
        du = self.problem.du
        levels = self.layout.action_levels
        if levels is None:
            bound = torch.tensor(self.layout.action_bound, dtype=torch.float32).expand(*shape, du)
            return Bounded(-bound, bound.clone(), (*shape, du), dtype=torch.float32)
        if du > 1 and not joint_levels:
            return MultiCategorical([levels] * du, (*shape, du))
        return Categorical(count_joint_actions(self.layout), shape)

    def _result(self, observations: Observations, step: Step | None) -> TensorDict:
        """What a step returns, or with no `step` a reset."""
        envs = len(observations)
        by_agent: dict[str, NDArray[Any]] = {"observation": observations}
        terminated, truncated = np.zeros((2, envs), dtype=bool)
        if step is not None:
            by_agent["reward"] = self.batch.agent_rewards(step)[..., None]
            terminated, truncated = self._terminated.copy(), self._truncated.copy()
        dones = {"done": terminated | truncated, "terminated": terminated, "truncated": truncated}
        result = self._tensors({key: flags[:, None] for key, flags in dones.items()}, envs)
        state = observations.reshape(envs, -1)
        result["state"] = torch.from_numpy(bounded(state) if self.bounds_state else state.copy())
        info = self.batch.info(step)
        result["info"] = self._tensors({key: values[:, None] for key, values in info.items()}, envs)
        for group, agents in self._groups.items():
            of_group = {key: values[:, agents] for key, values in by_agent.items()}
            result[group] = self._tensors(of_group, envs, agents.stop - agents.start)
        return result

    @np.errstate(over="ignore")  # only in an episode that is flagged as diverged
    def _tensors(self, arrays: dict[str, NDArray[Any]], *shape: int) -> TensorDict:
        tensors = {}
        for key, array in arrays.items():
            dtype = None if array.dtype == bool or key == "observation" else np.float32
            tensors[key] = torch.from_numpy(np.ascontiguousarray(array, dtype))
        return TensorDict(tensors, shape, device=self.device)


def _mask(tensordict: TensorDictBase | None, key: str) -> NDArray[np.bool_] | None:
    flags = None if tensordict is None else tensordict.get(key, None)
    return None if flags is None else flags.cpu().numpy().reshape(-1)
