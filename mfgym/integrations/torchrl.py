"""The TorchRL env: one batch, straight on the simulator."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tensordict import TensorDict, TensorDictBase
from torchrl.data import Bounded, Categorical, Composite, MultiCategorical, Unbounded
from torchrl.envs import EnvBase

from mfgym.envs import Step
from mfgym.envs.actions import groups_of, team_actions
from mfgym.envs.base import EnvCore
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError, UnknownKeywordError, check_integer
from mfgym.problem import ProblemLike

ENDS = ("done", "terminated", "truncated")
MOST_JOINT_LEVELS = 4096


def _mask(tensordict: TensorDictBase | None, key: str) -> NDArray[np.bool_] | None:
    flags = None if tensordict is None else tensordict.get(key, None)
    return None if flags is None else flags.cpu().numpy().reshape(-1)


class TorchRLEnv(EnvBase):
    """`num_envs` teams. With E envs, and n_k agents of the type `name`:

        (name, "observation")  (E, n_k, row_size)
        (name, "action")       (E, n_k, du); on a grid with du = 1 or `joint_levels`, (E, n_k)
        (name, "reward")       (E, n_k, 1)
        "state"                (E, n row_size): all rows, for a central critic
        "info"                 "cost", "diverged" and, if tracked, "regret": each (E, 1)

    `joint_levels` numbers all combinations of an agent's levels, for learners such as QMIX that
    choose one of a list. `set_seed(s)` and `reset(seed=s)` give env i the episodes of a Gymnasium
    env's seed s + i.
    """

    def __init__(
        self,
        problem: ProblemLike | None = None,
        num_envs: int = 1,
        *,
        seed: int | None = None,
        device: Any = None,
        joint_levels: bool = False,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        core = EnvCore(problem, num_envs, render_mode, keywords, per_agent=True)
        super().__init__(device=device, batch_size=torch.Size([core.num_envs]))
        self.batch, self.episode_log = core, core.episode_log
        self.problem, self.layout = core.problem, core.layout
        self._groups, names = groups_of(self.problem), self.problem.agent_names
        self.group_map = {group: names[agents] for group, agents in self._groups.items()}
        self._seeds: list[int] | None = None
        self._terminated, self._truncated = np.zeros((2, core.num_envs), dtype=bool)
        self._make_specs(joint_levels)
        if seed is not None:
            self._set_seed(seed)

    def _make_specs(self, joint_levels: bool) -> None:
        envs, size = self.batch.num_envs, self.batch.row_size

        def by_group(key: str, spec: Any) -> Composite:
            shapes = {group: (envs, len(names)) for group, names in self.group_map.items()}
            parts = {g: Composite({key: spec(shape)}, shape=shape) for g, shape in shapes.items()}
            return Composite(parts, shape=(envs,))

        def flag() -> Categorical:
            return Categorical(2, (envs, 1), dtype=torch.bool)

        dtype = getattr(torch, self.batch.dtype)
        observations = by_group("observation", lambda s: Unbounded((*s, size), dtype=dtype))
        observations["state"] = Unbounded((envs, self.problem.n_agents * size), dtype=dtype)
        info = {key: Unbounded((envs, 1)) for key in self.batch.info(None)} | {"diverged": flag()}
        observations["info"] = Composite(info, shape=(envs,))
        self.full_observation_spec = observations
        self.full_action_spec = by_group("action", lambda s: self._actions(s, joint_levels))
        self.full_reward_spec = by_group("reward", lambda shape: Unbounded((*shape, 1)))
        self.full_done_spec = Composite({key: flag() for key in ENDS}, shape=(envs,))

    def _actions(self, shape: tuple[int, int], joint_levels: bool) -> Any:
        du, levels = self.problem.du, self.layout.action_levels
        if levels is None:
            bound = torch.tensor(self.layout.action_bound, dtype=torch.float32).expand(*shape, du)
            return Bounded(-bound, bound.clone(), (*shape, du), dtype=torch.float32)
        if du > 1 and not joint_levels:
            return MultiCategorical([levels] * du, (*shape, du))
        if du > 1 and levels**du > MOST_JOINT_LEVELS:
            raise MfgymError(
                f"action_levels: {levels} for each of {du} components make {levels**du:,} actions, "
                f"above the limit of {MOST_JOINT_LEVELS:,}. Use fewer, or continuous actions."
            )
        return Categorical(levels**du, shape)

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
        rows = self.batch.begin(self._seeds, mask, options)
        self._seeds, chosen = None, slice(None) if mask is None else mask
        self._terminated[chosen] = self._truncated[chosen] = False
        return self._result(rows, None)

    def _step(self, tensordict: TensorDictBase) -> TensorDict:
        active = _mask(tensordict, "_step")
        if active is not None and not (active | self._terminated | self._truncated).all():
            raise MfgymError(
                '"_step": all envs move together, and only those whose episodes have ended can be '
                "left out. Use a SerialEnv of single envs to step them apart."
            )
        step = self.batch.step(team_actions(tensordict, self.layout, self.batch.num_envs), active)
        moved = slice(None) if active is None else active
        self._terminated[moved], self._truncated[moved] = (
            step.terminated[moved],
            step.truncated[moved],
        )
        return self._result(step.rows, step)

    def _result(self, rows: Observations, step: Step | None) -> TensorDict:
        envs = len(rows)
        by_agent: dict[str, NDArray[Any]] = {"observation": rows}
        terminated, truncated = np.zeros((2, envs), dtype=bool)
        if step is not None:
            by_agent["reward"] = self.batch.agent_rewards(step)[..., None]
            terminated, truncated = self._terminated.copy(), self._truncated.copy()
        ends = dict(zip(ENDS, (terminated | truncated, terminated, truncated), strict=True))
        result = self._tensors({key: flags[:, None] for key, flags in ends.items()}, envs)
        result["state"] = torch.from_numpy(rows.reshape(envs, -1).copy())
        info = self.batch.info(step)
        result["info"] = self._tensors({key: values[:, None] for key, values in info.items()}, envs)
        for group, agents in self._groups.items():
            mine = {key: values[:, agents] for key, values in by_agent.items()}
            result[group] = self._tensors(mine, envs, agents.stop - agents.start)
        return result

    @np.errstate(over="ignore")  # only in an episode that is flagged as diverged
    def _tensors(self, arrays: dict[str, NDArray[Any]], *shape: int) -> TensorDict:
        kept = {key for key, a in arrays.items() if a.dtype == bool or key == "observation"}
        tensors = {
            key: torch.from_numpy(np.ascontiguousarray(a, None if key in kept else np.float32))
            for key, a in arrays.items()
        }
        return TensorDict(tensors, shape, device=self.device)

    def render(self, mode: str = "rgb_array") -> NDArray[np.uint8] | None:
        """The first env's episode so far."""
        return self.batch.frame(0)
