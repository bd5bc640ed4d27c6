"""Adapters for a user's function, `predict` method or torch module."""

import inspect
import sys
from contextlib import AbstractContextManager, nullcontext
from enum import Enum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym import by_value
from mfgym.envs.actions import as_array, stacked
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.policies.adapter import Adapter, Setting, call_policy
from mfgym.policies.networks import is_torch
from mfgym.policies.parts import uncompiled

EXTRAS = ("state", "episode_start", "deterministic")
# An optional parameter with one of these names is no memory, even beside a second result.
NOT_MEMORY = ("action", "actions", "rng", "generator", "key", "seed", "mask", "masks", "info")
FEED_BACK = "write `def act(observation, state=None): ...; return action, state`"
NOT_FED_BACK = f"the policy's second result was not fed back. If that is its memory, {FEED_BACK}"


class Form(Enum):
    """What a policy takes in one call."""

    TEAM = "the team's flat observation"
    TEAMS = "a batch of teams' flat observations"
    AGENT = "one agent's observation"
    AGENTS = "a stack of agents' observations"
    DICT = "a dict of observations by agent"


class UnfedMemory(MfgymError):
    """The policy seems to return its memory, and takes it back under a name that is not fed."""


class Function(Adapter):
    """One call a step, with the observation in one form, and whichever of `EXTRAS` it takes."""

    def __init__(
        self, policy: Any, setting: Setting, form: Form, tensors: bool, may_reset: bool = True
    ) -> None:
        acts_for = "agent" if form in (Form.AGENT, Form.AGENTS) else "team"
        super().__init__(setting, acts_for, owner_of(policy))
        self.form = form
        self._tensors = tensors
        self.can_reset = may_reset and has_reset(self._owner)
        self._function = getattr(policy, "predict", policy)
        self._extras, self._defaults = _arguments_of(self._function, hasattr(policy, "predict"))
        self._du = setting.batch.problem.du
        self._where = f", given {form.value}."
        is_module = is_torch(self._owner, "nn", "Module")
        self._weights = list(self._owner.parameters()) if is_module else []
        self._uses_torch = tensors or is_module

    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        episodes, agents, _ = observations.shape
        entries = {Form.TEAMS: (episodes,), Form.AGENTS: (episodes * agents,)}.get(self.form, ())
        given = self.copy_of(observations).reshape(*entries, -1)
        if self.form is Form.DICT:
            names = self.setting.batch.problem.agent_names
            given = dict(zip(names, given.reshape(agents, -1), strict=True))
        with self.without_gradients():
            action, state = self.call(
                given, episodes * agents, state, np.full(entries or 1, is_first)
            )
        if self.form is Form.DICT:
            action = stacked(action, names, self._du)
        agents_an_entry = 1 if self.form is Form.AGENTS else agents
        action = checked_actions(action, entries, agents_an_entry, self._du)
        return action.reshape(episodes, agents, -1), state

    def copy_of(self, observations: Observations) -> Any:
        """The policy may change it in place."""
        observations = observations[..., : self.setting.width].copy()
        if not self._tensors:
            return observations
        tensor = sys.modules["torch"].from_numpy(observations)
        return tensor.to(next((each for each in self._weights if each.is_floating_point()), tensor))

    def without_gradients(self) -> AbstractContextManager[Any]:
        return sys.modules["torch"].no_grad() if self._uses_torch else nullcontext()

    def call(self, given: Any, agents: int, state: Any, episode_start: Any) -> tuple[Any, Any]:
        """The action for that many agents, as the policy gives it, and the state."""
        extras = {
            "state": self._defaults.get("state") if state is None else state,
            "episode_start": episode_start,
            "deterministic": self.setting.deterministic,
        }
        keywords = {name: extras[name] for name in self._extras}
        result = call_policy(self._function, self._where, given, **keywords)
        if not (isinstance(result, tuple) and len(result) == 2):
            return result, None
        action, second = result
        may_be_action = "state" not in self._extras or agents == 1
        if (
            may_be_action
            and not hasattr(action, "keys")
            and as_array(action).size != agents * self._du
        ):
            return result, None
        if second is not None and "state" not in self._extras:
            self._warn_of_unfed(second)
        return action, second

    def _warn_of_unfed(self, second: Any) -> None:
        for name, default in self._defaults.items():
            if name not in NOT_MEMORY + EXTRAS and _could_hold(default, second):
                raise UnfedMemory(
                    f"policy: it returns a second value and takes {name!r}, which looks like its "
                    "memory, but only a parameter named 'state' is fed back. Return the action "
                    f"alone, or {FEED_BACK}."
                )
        if NOT_FED_BACK not in self.setting.notes:
            self.setting.notes.append(NOT_FED_BACK)


class EachAgent(Adapter):
    """A call for each agent, to its own entry of `functions`."""

    sees_team = False

    def __init__(self, functions: list[Function], setting: Setting) -> None:
        super().__init__(setting, "agent")
        self.functions = functions

    def reset(self) -> None:
        for function in self.functions:
            function.reset()

    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        first = self.functions[0]
        du = self.setting.batch.problem.du
        if is_first:
            state = [None] * len(self.functions)
        actions = []
        starts = np.array([is_first])
        with first.without_gradients():
            for agent, observation in enumerate(first.copy_of(observations[0])):
                action, state[agent] = self.functions[agent].call(
                    observation, 1, state[agent], starts
                )
                actions.append(checked_actions(action, (), 1, du))
        return np.array([actions]), state


def owner_of(policy: Any) -> Any:
    """The object behind a bound method or a partial, or else the policy itself."""
    if isinstance(policy, partial):
        return owner_of(policy.func)
    return getattr(policy, "__self__", policy)


def declared_options(policy: Any) -> dict[str, Any]:
    """Its `env_options`, or those of the object that it is bound to or wraps."""
    if hasattr(policy, "env_options"):
        return dict(policy.env_options)
    if isinstance(policy, partial):
        return declared_options(policy.func)
    if is_torch(policy, "nn", "DataParallel") or type(policy).__name__ == "DistributedDataParallel":
        return declared_options(policy.module)
    inner = getattr(policy, "__self__", getattr(policy, "__wrapped__", None))
    return {} if inner is None else declared_options(inner)


def wants_tensors(policy: Any) -> bool:
    return is_torch(owner_of(policy), "nn", "Module") and not hasattr(policy, "predict")


def checked_actions(action: Any, entries: tuple[int, ...], agents: int, du: int) -> NDArray[Any]:
    """Accept (*entries, agents du) or (*entries, agents, du), less any axes of 1: no transpose."""
    wanted = (*entries, agents * du)
    try:
        array = as_array(action)
    except ValueError:  # ragged
        array = np.array(None)
    fits = array.shape == wanted or any(
        array.squeeze().shape == tuple(size for size in shape if size != 1)
        for shape in (wanted, (*entries, agents, du))
    )
    if not fits or array.dtype.kind not in "fiu":
        came = f"{array.dtype} of shape {array.shape}"
        raise MfgymError(
            f"policy: expected real actions of shape {wanted}, got "
            f"{type(action).__name__ if array.dtype == object else came}."
        )
    return array.reshape(wanted).copy()  # the policy may use its array again


def _could_hold(default: Any, result: Any) -> bool:
    """Whether a parameter's default is None, 0, or an array or container like the result."""
    if default is None or (type(default) in (int, float) and default == 0):
        return True
    if hasattr(default, "ndim"):
        return default.ndim == getattr(result, "ndim", None)
    return any(
        isinstance(default, kind) and isinstance(result, kind) for kind in (dict, tuple | list)
    )


def has_reset(owner: Any) -> bool:
    """Whether it has a reset() that needs no arguments."""
    method = getattr(owner, "reset", None)
    return callable(method) and all(
        each.default is not each.empty or each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        for each in _parameters(method)
    )


def _arguments_of(function: Any, is_predict: bool) -> tuple[list[str], dict[str, Any]]:
    """The `EXTRAS` that it takes, and its defaults. To `predict`, **kwargs stands for them all."""
    parameters = _parameters(function)
    takes_all = is_predict and any(each.kind is each.VAR_KEYWORD for each in parameters)
    taken = {each.name for each in parameters[:1]}  # the observation, even if it is named "state"
    if isinstance(function, partial):
        taken |= function.keywords.keys()
    free = {each.name: each for each in parameters if each.name not in taken}
    extras = [name for name in EXTRAS if name in free or (takes_all and name not in taken)]
    defaults = {name: each.default for name, each in free.items() if each.default is not each.empty}
    return extras, defaults


def _parameters(function: Any) -> list[inspect.Parameter]:
    if is_torch(function, "nn", "DataParallel"):
        return _parameters(function.module)
    if is_torch(function, "nn", "Module"):
        return _parameters(uncompiled(function).forward)
    if hasattr(function, "schema"):  # TorchScript's own signature
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        arguments = [each for each in function.schema.arguments if each.name != "self"]
        return [
            inspect.Parameter(each.name, kind, default=each.default_value) for each in arguments
        ]
    try:
        return list(by_value.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
