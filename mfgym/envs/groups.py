"""A team's arrays in TorchRL's arrangement, by type. Both its env and its policies use this."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.actions import shaped
from mfgym.envs.layout import Layout
from mfgym.errors import MfgymError
from mfgym.problem import Problem

_TAKEN = ("state", "info", "next", "done", "terminated", "truncated", "is_init", "collector")


def groups_of(problem: Problem) -> dict[str, slice]:
    """Each type's name, and its agents."""
    groups = {
        agent_type.name: agents
        for agent_type, agents in zip(problem.types, problem.slices, strict=True)
    }
    for name in groups.keys() & _TAKEN:
        raise MfgymError(
            f"types: TorchRL uses the key {name!r} itself. Give that type another name."
        )
    return groups


def team_actions(tensordict: Any, layout: Layout, envs: int) -> NDArray[Any]:
    """Each (type, "action") as one array (envs, n, du).

    On a grid, an agent may give a single index, which counts through all its components' levels.
    """
    du, levels, parts = layout.problem.du, layout.action_levels, []
    for name, agents in groups_of(layout.problem).items():
        shape = (envs, agents.stop - agents.start, du)
        actions = tensordict.get((name, "action"), None)
        if actions is None:
            raise MfgymError(f"Actions must be under the key {(name, 'action')}; there are none.")
        actions = shaped(actions, shape, *[shape[:2]] * bool(levels))
        if levels and actions.ndim == 2:
            rest = [actions // levels**i % levels for i in reversed(range(du - 1))]
            actions = np.stack([actions // levels ** (du - 1), *rest], axis=-1)
        parts.append(actions)
    return np.concatenate(parts, axis=1)
