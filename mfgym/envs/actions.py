"""Turning actions, given as an array, a dict by agent or a TensorDict, into one checked array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.layout import Layout
from mfgym.errors import CannotEnter, MfgymError, NonFiniteActionError, is_sequence
from mfgym.problem import Problem

MOST_JOINT_ACTIONS = 4096
_TORCHRL_KEYS = ("state", "info", "next", "done", "terminated", "truncated", "is_init", "collector")


def shaped(actions: Any, *shapes: tuple[int, ...]) -> NDArray[Any]:
    """`actions` as an array of real numbers in one of `shapes`."""
    try:
        array = actions if type(actions) is np.ndarray else as_array(actions)
    except ValueError as error:
        raise MfgymError(f"Actions must form an array of shape {shapes[0]}: {error}") from None
    if array.dtype.kind not in "fiu":
        raise MfgymError(f"Actions must be real numbers; got {array.dtype} values.")
    if array.shape not in shapes:
        wanted = " or ".join(map(str, dict.fromkeys(shapes)))
        raise MfgymError(f"Actions must have shape {wanted}; got {array.shape}.")
    return array


def stacked(actions: Any, names: list[str], du: int) -> NDArray[np.float64]:
    """A dict of actions by agent as an array (n, du), in the order of `names`."""
    check_agents(actions, names)
    shapes = [(du,), ()] if du == 1 else [(du,)]
    array = np.empty((len(names), du))
    for i, name in enumerate(names):
        try:
            array[i] = shaped(actions[name], *shapes)
        except MfgymError as error:
            raise MfgymError(f"{name}: {error}") from None
    return array


def team_actions(tensordict: Any, layout: Layout, envs: int) -> NDArray[Any]:
    """Each (type, "action") as one array (envs, n, du).

    On a grid, an agent may give a single index, which counts through all its components' levels.
    """
    du, levels = layout.problem.du, layout.action_levels
    parts = []
    for name, agents in groups_of(layout.problem).items():
        shape = (envs, agents.stop - agents.start, du)
        actions = tensordict.get((name, "action"), None)
        if actions is None:
            raise MfgymError(f"Actions must be under the key {(name, 'action')}; there are none.")
        actions = shaped(actions, shape, shape[:2]) if levels else shaped(actions, shape)
        if levels and actions.ndim == 2:
            actions = split_joint_actions(actions, layout)
        parts.append(actions)
    return np.concatenate(parts, axis=1)


def count_joint_actions(layout: Layout) -> int:
    """The combinations of an agent's levels, for a learner that chooses one action of a list."""
    levels, du = layout.action_levels, layout.problem.du
    assert levels is not None
    if du > 1 and levels**du > MOST_JOINT_ACTIONS:
        raise CannotEnter(
            f"action_levels: {levels} for each of {du} components make more than the limit of "
            f"{MOST_JOINT_ACTIONS:,} joint actions. Use fewer, or continuous actions."
        )
    return int(levels**du)


def split_joint_actions(indices: Any, layout: Layout, xp: Any = np) -> Any:
    """Each component's level (..., du). The last counts fastest, as in `np.unravel_index`.

    An index that is out of range, or no whole number, gives a level that is neither.
    """
    components = []
    for _ in range(layout.problem.du - 1):
        indices, level = divmod(indices, layout.action_levels)
        components.append(level)
    return xp.stack([indices, *reversed(components)], axis=-1)


def groups_of(problem: Problem) -> dict[str, slice]:
    """Each type's name, and its agents."""
    groups = {}
    for agent_type, agents in zip(problem.types, problem.slices, strict=True):
        name = agent_type.name
        if name in _TORCHRL_KEYS:
            raise MfgymError(
                f"types: TorchRL uses the key {name!r} itself. Give that type another name."
            )
        groups[name] = agents
    return groups


def as_array(values: Any) -> NDArray[Any]:
    """`values` as an array. Torch tensors may carry a gradient, or lie on any device."""
    if isinstance(values, np.ndarray):
        return values
    if str(getattr(values, "dtype", None)) == "bfloat16":  # JAX's, which NumPy does not know
        return np.asarray(values, np.float32)
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return np.asarray(values.double() if values.is_floating_point() else values)
    try:
        return np.asarray(values)
    except (RuntimeError, TypeError):
        if not is_sequence(values):
            raise
        return np.asarray([as_array(value) for value in values])


def check_agents(actions: Any, names: list[str]) -> None:
    """Refuse anything but a dict with an entry for each of `names`."""
    if not hasattr(actions, "keys"):
        raise MfgymError(f"Actions must be a dict by agent; got {type(actions).__name__}.")
    known = set(names)
    if set(actions.keys()) != known:
        missing = [name for name in names if name not in actions]
        unknown = [name for name in actions if name not in known]
        raise MfgymError(
            f"Give one action for each agent. Missing: {missing[:5]}; unknown: {unknown[:5]}."
        )


def require_finite(actions: NDArray[Any]) -> None:
    """Refuse actions (envs, n, du) that hold NaN or infinity."""
    if not np.isfinite(actions).all():
        env, agent, j = np.argwhere(~np.isfinite(actions))[0]
        raise NonFiniteActionError(
            f"The action of agent {agent} in env {env} is {actions[env, agent, j]}. Actions must "
            "be finite, not NaN or infinite: check the policy's weights and inputs."
        )
