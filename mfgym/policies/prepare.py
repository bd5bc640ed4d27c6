"""Choose the adapter for a policy, and find the env options that it is played with."""

import copy
import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.policies import Policy, RowPolicy, named_policy
from mfgym.policies.adapter import Adapter, Setting, view_of_spaces
from mfgym.policies.copies import CannotCopy, Snapshot
from mfgym.policies.function import Form, Function, declared_options, wants_tensors
from mfgym.policies.kept import KeptPolicy
from mfgym.policies.networks import is_torch, is_training
from mfgym.policies.parts import uncompiled
from mfgym.policies.trial import FORMS, adapt_undeclared, skip_reset_of_weights
from mfgym.problem import Problem


class Prepared(NamedTuple):
    """A policy whose env options are known, so that the env for it can be built."""

    options: dict[str, Any]
    adapter: Callable[[Setting], Adapter]
    analytic: RowPolicy | None = None  # the policy, if it is one of mfgym's own
    modules: Sequence[Any] = ()  # the torch modules that it is known to hold
    may_hide_modules: bool = True
    notes: Sequence[str] = ()


def prepare(policy: Any, problem: Problem, options: dict[str, Any], seed: int) -> Prepared:
    """`options` are the caller's. The policy adds those that it was made for."""
    if isinstance(policy, KeptPolicy):
        options, kept_notes = policy.played_on(
            problem, _with_own_options(policy.env_options, options)
        )
        prepared = prepare(policy.policy, problem, options, seed)
        return prepared._replace(notes=[*prepared.notes, *kept_notes])
    if comes_from(policy, "benchmarl") and not is_torch(policy, "nn", "Module"):
        policy = policy.policy  # an experiment's
    if uncompiled(policy) is not policy:  # a copy has no wrapper, on which they may have been set
        options = _with_own_options(declared_options(policy), options)
    snapshot, notes = Snapshot(policy), []
    is_declared = _is_batched(policy)
    # A dict is copied as a whole, since its policies may have parts in common.
    is_in_use = not is_declared and any(map(is_training, snapshot.copied_modules))
    if snapshot.has_generators or is_in_use or _is_mapping(policy):
        try:
            policy = snapshot.copy()
            snapshot = Snapshot(policy)
        except CannotCopy as error:
            if not is_declared:  # a Policy is what the refusal asks for
                raise
            notes.append(
                f"scoring advanced the policy's own random generator, since {error.reason}"
            )
    return _prepare(policy, problem, options, seed)._replace(modules=snapshot.modules, notes=notes)


def _prepare(policy: Any, problem: Problem, options: dict[str, Any], seed: int) -> Prepared:
    if isinstance(policy, type):
        raise MfgymError(f"policy: expected an instance, got the class {policy.__name__}.")
    if isinstance(policy, str):
        policy = named_policy(policy, problem, options.get("units", "normalized"), seed)
    if isinstance(policy, partial) and not policy.args and {*policy.keywords} == {"deterministic"}:
        inner, fixed = _prepare(policy.func, problem, options, seed), policy.keywords
        return Prepared(inner.options, lambda setting: inner.adapter(replace(setting, **fixed)))
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    if _is_mapping(policy):
        return _prepare_by_name(policy, problem, options, seed)
    if comes_from(policy, "stable_baselines3"):
        from mfgym.policies.sb3 import prepare_model

        return Prepared(*prepare_model(policy, problem, options), may_hide_modules=False)
    if comes_from(uncompiled(policy), "tensordict") or comes_from(policy, "benchmarl"):
        from mfgym.policies.tensordict import trained_options

        options = {**declared_options(policy), **options}
        policy = uncompiled(policy)
        return Prepared(
            trained_options(policy, problem, options), partial(_adapt_tensordict, policy)
        )
    if not callable(getattr(policy, "predict", policy)):
        raise MfgymError(
            "policy: expected a policy's name, a function, an object with predict(), or a "
            f"dict of those by agent or by type, got {policy!r}."
        )
    options = _with_own_options(declared_options(policy), options)
    if hasattr(policy, "check_problem"):
        policy.check_problem(problem)
    if isinstance(policy, RowPolicy):
        return Prepared(options, partial(_adapt_analytic, policy), policy)
    return Prepared(options, partial(_adapt, policy))


def _with_own_options(own: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    if "units" in own and options.get("units", own["units"]) != own["units"]:
        raise MfgymError(
            f"units: the policy works in {own['units']!r} units, got {options['units']!r}. "
            "Leave the option out."
        )
    return {**own, **options}


def is_by_name(policy: Any, problem: Problem) -> bool:
    """Whether this is one team's policies, by agent or by type, rather than labelled rivals."""
    if not _is_mapping(policy):
        return False
    return set(policy.keys()) <= _names(problem) and None not in _keys_by_agent(policy, problem)


def _adapt(policy: Any, setting: Setting) -> Adapter:
    declared = view_of_spaces(policy, setting.batch) or getattr(policy, "acts_for", None)
    acts_for = setting.acts_for or declared
    if acts_for not in tuple(FORMS):
        raise MfgymError(f'acts_for: expected "agent", "team" or "dict", got {acts_for!r}.')
    if not _is_batched(policy):
        return adapt_undeclared(policy, setting, acts_for)
    if acts_for not in ("agent", "team"):
        raise MfgymError(
            f'acts_for: a policy with batched = True needs "agent" or "team", got {acts_for!r}.'
        )
    form = Form.AGENTS if acts_for == "agent" else Form.TEAMS
    adapter = Function(policy, setting, form, wants_tensors(policy))
    adapter.batched = True
    skip_reset_of_weights(adapter)
    if _is_ours(policy):
        adapter.sees_team = declared == "team"
        setting.notes.extend(getattr(policy, "notes", ()))
    return adapter


def _adapt_tensordict(policy: Any, setting: Setting) -> Adapter:
    from mfgym.policies.tensordict import TensorDictPolicy

    adapter = TensorDictPolicy(policy, setting)
    skip_reset_of_weights(adapter)
    return adapter


def _adapt_analytic(policy: RowPolicy, setting: Setting) -> Adapter:
    """It knows nothing of the history and Kalman columns, which come last."""
    if setting.batch.options.bounded_observations:
        raise MfgymError(
            f"bounded_observations: {type(policy).__name__} reads observations as they are. Leave "
            "the option out: it changes no cost."
        )
    width = policy.layout.row_size
    if not policy.layout.matches(setting.batch.layout):  # another grid, or units for another n
        policy = copy.copy(policy)
        policy.layout = setting.batch.layout
    return _adapt(policy, replace(setting, width=width))


def _is_batched(policy: Any) -> bool:
    """A subclass of one of mfgym's own policies may have added memory, so it must say so again."""
    if "batched" in getattr(policy, "__dict__", {}):
        return policy.batched is True
    says = next((cls for cls in type(policy).__mro__ if "batched" in vars(cls)), None)
    if says is None:
        return False
    is_inherited = says is not Policy and says.__module__.startswith("mfgym.")
    return policy.batched is True and (_is_ours(policy) or not is_inherited)


def _is_ours(policy: Any) -> bool:
    return type(policy).__module__.startswith("mfgym.")


def comes_from(policy: Any, package: str) -> bool:
    return any(cls.__module__.partition(".")[0] == package for cls in type(policy).__mro__)


def _is_mapping(policy: Any) -> bool:
    return isinstance(policy, Mapping) or type(policy).__name__ == "ModuleDict"


def _names(problem: Problem) -> set[str]:
    return {*problem.agent_names, *(agent_type.name for agent_type in problem.types)}


def _keys_by_agent(policies: Mapping[str, Any], problem: Problem) -> list[str | None]:
    """Each agent's key: its own name, or else its type's."""
    types = [agent_type.name for agent_type in problem.types for _ in range(agent_type.n_agents)]
    return [
        next((name for name in names if name in policies), None)
        for names in zip(problem.agent_names, types, strict=True)
    ]


def _prepare_by_name(
    policies: Mapping[str, Any], problem: Problem, options: dict[str, Any], seed: int
) -> Prepared:
    keys = _keys_by_agent(policies, problem)
    names = problem.agent_names
    known = _names(problem)
    unknown = [key for key in policies.keys() if key not in known]
    missing = [name for name, key in zip(names, keys, strict=True) if key is None]
    if unknown or missing:
        raise MfgymError(
            f"policy: expected a policy for each agent ({names[0]} to {names[-1]}) or each type "
            f"({', '.join(kind.name for kind in problem.types)}). Missing: {missing[:5]}; "
            f"unknown: {unknown[:5]}. To score rival policies, use mfgym.compare."
        )
    # A policy that stands under several names serves all their agents, like a shared one.
    agents_of: dict[Any, list[int]] = defaultdict(list)
    distinct = {}
    for agent, key in enumerate(keys):
        policy = policies[str(key)]
        identity = policy if isinstance(policy, str) or inspect.ismethod(policy) else id(policy)
        agents_of[identity].append(agent)
        distinct[identity] = policy
    # Policies given by name come last, as they adapt to the options of the others.
    prepared = {}
    for identity in sorted(distinct, key=lambda each: isinstance(each, str)):
        prepared[identity] = _prepare(distinct[identity], problem, options, seed)
        options = prepared[identity].options
    parts = [(np.array(agents), prepared[identity]) for identity, agents in agents_of.items()]
    return Prepared(options, partial(_ByName, parts))


class _ByName(Adapter):
    """An adapter for each group of agents."""

    def __init__(self, parts: list[tuple[NDArray[np.intp], Prepared]], setting: Setting) -> None:
        super().__init__(setting, "agent")
        if setting.acts_for not in (None, "agent"):
            raise MfgymError(
                f"acts_for: each policy in a dict acts for an agent, got {setting.acts_for!r}. "
                "Leave the option out."
            )
        self._adapters = [
            part.adapter(replace(setting, agents=agents, acts_for="agent"))
            for agents, part in parts
        ]
        self._order = np.argsort(np.concatenate([agents for agents, _ in parts]))
        self.batched = all(adapter.batched for adapter in self._adapters)
        # Undeclared policies may pass observations to one another.
        self.sees_team = not self.batched or any(each.sees_team for each in self._adapters)

    def reset(self) -> None:
        for adapter in self._adapters:
            adapter.reset()

    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        states = [None] * len(self._adapters) if is_first else state
        results = [
            adapter.act(observations[:, adapter.setting.agents], own_state, is_first)
            for adapter, own_state in zip(self._adapters, states, strict=True)
        ]
        actions = np.hstack([actions for actions, _ in results])
        return actions[:, self._order], [own_state for _, own_state in results]
