"""A TensorDict policy, played as in a TorchRL rollout. Imported only when one is scored."""

from typing import Any

import torch
from numpy.typing import NDArray
from tensordict import TensorDict
from tensordict.nn import InteractionType, set_interaction_type

from mfgym.envs.actions import groups_of, team_actions
from mfgym.envs.layout import Observations
from mfgym.envs.space_info import read_space_info
from mfgym.errors import MfgymError
from mfgym.policies.adapter import (
    Adapter,
    Setting,
    call_policy,
    with_trained_options,
    with_trained_scales,
)
from mfgym.policies.function import checked_actions, has_reset
from mfgym.problem import Problem


def trained_options(policy: Any, problem: Problem, options: dict[str, Any]) -> dict[str, Any]:
    """A BenchMARL policy's models know their task's options."""
    models = [part for part in policy.modules() if hasattr(part, "agent_group")]
    space_info = read_space_info(models[0].action_spec) if models else None
    if space_info is not None:
        options = with_trained_scales(
            with_trained_options(options, space_info), space_info, problem
        )
    elif models and "units" not in options:
        raise MfgymError(
            "units: this BenchMARL policy does not say which units it was trained in. Pass them, "
            'with its other env options; the task\'s default is units="neutral".'
        )
    return options


class TensorDictPolicy(Adapter):
    """All that the policy writes is carried to the next step, and that under "next" comes first.

    It reads the keys of `mfgym.torchrl_env`, or the team's "observation" as under a GymWrapper.
    """

    batched = True  # a TensorDict policy is made for a batch of envs

    def __init__(self, policy: Any, setting: Setting) -> None:
        super().__init__(setting, setting.acts_for or "team", policy)
        self.can_reset = has_reset(policy)
        self._layout = setting.batch.layout
        if len(setting.agents) < self._layout.problem.n_agents:
            raise MfgymError(
                "policy: a TensorDict policy acts for the whole team. Join those of the types in "
                "a TensorDictSequential, not in a dict."
            )
        self._groups = groups_of(self._layout.problem)
        self._device = next(policy.parameters(), torch.empty(0)).device
        self._is_flat = "observation" in getattr(policy, "in_keys", ())

    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        envs = len(observations)
        given = self._blank(envs) if is_first else state
        given["is_init"] = torch.full((envs, 1), is_first)
        given["observation" if self._is_flat else "state"] = torch.tensor(
            observations.reshape(envs, -1)
        )
        for group, agents in self._groups.items():
            given[group, "observation"] = torch.tensor(observations[:, agents])
        mode = (
            InteractionType.DETERMINISTIC if self.setting.deterministic else InteractionType.RANDOM
        )
        with torch.no_grad(), set_interaction_type(mode):
            result = call_policy(self._owner, ", given a TensorDict.", given)
        actions = self._actions(result, envs).reshape(*observations.shape[:2], -1)
        return actions, result.exclude("next").update(result.get("next", {}))

    def _actions(self, result: Any, envs: int) -> NDArray[Any]:
        keys = ["action"] if self._is_flat else [(group, "action") for group in self._groups]
        chosen = [result[key] for key in keys if key in result.keys(True)]
        if not (self._layout.action_levels or all(each.is_floating_point() for each in chosen)):
            raise MfgymError(
                "action_levels: the policy's actions are whole numbers, as on a grid. Pass the "
                "action_levels that it was trained with."
            )
        if self._is_flat:
            problem = self._layout.problem
            return checked_actions(result["action"], (envs,), problem.n_agents, problem.du)
        return team_actions(result, self._layout, envs)

    def _blank(self, envs: int) -> TensorDict:
        """Empty groups, and the zeros that recurrent modules start from."""
        blank = TensorDict({}, [envs], device=self._device)
        for group, agents in self._groups.items():
            blank[group] = TensorDict({}, [envs, agents.stop - agents.start])
        for part in self._owner.modules():
            if hasattr(part, "make_tensordict_primer"):  # TorchRL's convention
                for key, spec in part.make_tensordict_primer().primers.items(True, True):
                    blank[key] = spec.zero(_parent_shape(blank, key, spec))
            for key in getattr(part, "rnn_keys", ()):  # BenchMARL's
                if key != "is_init":
                    blank[key] = torch.zeros(*blank[key[0]].shape, part.n_layers, part.hidden_size)
        return blank


def _parent_shape(blank: TensorDict, key: Any, spec: Any) -> tuple[int, ...]:
    """The axes to put before a primer's own: the envs', and the agents' unless it has those."""
    if isinstance(key, str) or key[0] not in blank.keys():
        return tuple(blank.shape)
    envs, agents = blank[key[0]].shape
    return (envs,) if len(spec.shape) > 1 and spec.shape[0] == agents else (envs, agents)
