"""Choose the adapter for a policy, and settle the env options that it is played with."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.actor import Actor, Prepared, Stage
from mfgym.actors.calls import Call
from mfgym.actors.forms import Converted, Groups, ManyRows, Teams
from mfgym.actors.guess import guess_actor
from mfgym.actors.spaces import view_of_spaces
from mfgym.errors import MfgymError
from mfgym.policies import RowPolicy, named_policy
from mfgym.problem import Problem

VIEWS = ("agent", "team", "dict")


def prepare(policy: Any, problem: Problem, options: dict[str, Any], seed: int) -> Prepared:
    """`options` are the caller's. The policy adds those that it was made for."""
    if isinstance(policy, type):
        raise MfgymError(f"policy: expected an instance, got the class {policy.__name__}.")
    if isinstance(policy, str):
        policy = named_policy(policy, problem, options.get("units", "normalized"), seed)
    if (
        isinstance(policy, partial)
        and not policy.args
        and set(policy.keywords) == {"deterministic"}
    ):
        inner, fixed = prepare(policy.func, problem, options, seed), policy.keywords
        return Prepared(inner.options, lambda stage: inner.actor(replace(stage, **fixed)))
    if inspect.ismethod(policy) and policy.__name__ == "predict":
        policy = policy.__self__
    if _is_mapping(policy):
        return _prepare_by_name(policy, problem, options, seed)
    if _comes_from(policy, "stable_baselines3"):
        from mfgym.actors.sb3 import prepare_model

        return prepare_model(policy, problem, options)
    if _comes_from(policy, "tensordict") or _comes_from(policy, "benchmarl"):
        from mfgym.actors.tensordict import prepare_module

        return prepare_module(policy, problem, options)
    own = getattr(policy, "env_options", {})
    if "units" in own and options.get("units", own["units"]) != own["units"]:
        raise MfgymError(
            f"units: the policy works in {own['units']!r} units, got {options['units']!r}. "
            "Leave the option out."
        )
    if hasattr(policy, "check_problem"):
        policy.check_problem(problem)
    if isinstance(policy, RowPolicy):
        return Prepared({**own, **options}, partial(_row_actor, policy), policy)
    return Prepared({**own, **options}, partial(_actor, policy))


def is_by_name(policy: Any, problem: Problem) -> bool:
    """Whether this is one team's policies, by agent or by type, rather than labelled rivals."""
    if not _is_mapping(policy):
        return False
    return set(policy.keys()) <= _names(problem) and None not in _keys_by_agent(policy, problem)


def _actor(policy: Any, stage: Stage) -> Actor:
    declared = view_of_spaces(policy, stage.batch) or getattr(policy, "acts_for", None)
    view = stage.acts_for or declared
    if view is not None and view not in VIEWS:
        raise MfgymError(f'acts_for: expected "agent", "team" or "dict", got {view!r}.')
    if not _is_batched(policy):
        return guess_actor(policy, stage, declared)
    if view not in ("agent", "team"):
        raise MfgymError(
            f'acts_for: a policy with batched = True needs "agent" or "team", got {view!r}.'
        )
    call, du = Call.of(policy, stage.deterministic)[0], stage.batch.problem.du
    actor: Actor = (ManyRows if view == "agent" else Teams)(call, du)
    actor.side_by_side, actor.carries_over = True, False
    if _is_ours(policy):
        actor.sees_team, actor.notes = declared == "team", getattr(policy, "notes", ())
    return actor


def _row_actor(policy: RowPolicy, stage: Stage) -> Actor:
    """Analytic policies know nothing of the history and Kalman columns, which come last."""
    width = policy.layout.row_size
    if not policy.layout.matches(stage.batch.layout):  # another grid, or units for another n
        policy = copy.copy(policy)
        policy.layout = stage.batch.layout
    return Converted(_actor(policy, replace(stage, width=width)), lambda rows: rows[..., :width])


def _is_batched(policy: Any) -> bool:
    """A subclass may have added memory, so it does not inherit the word of one of our classes."""
    if "batched" in getattr(policy, "__dict__", {}):
        return policy.batched is True
    says = next((cls for cls in type(policy).__mro__ if "batched" in vars(cls)), None)
    if says is None or (says.__module__.startswith("mfgym.") and not _is_ours(policy)):
        return False
    return policy.batched is True


def _is_ours(policy: Any) -> bool:
    return type(policy).__module__.startswith("mfgym.")


def _comes_from(policy: Any, package: str) -> bool:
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
    keys, names, known = _keys_by_agent(policies, problem), problem.agent_names, _names(problem)
    unknown = [key for key in policies.keys() if key not in known]
    missing = [name for name, key in zip(names, keys, strict=True) if key is None]
    if unknown or missing:
        raise MfgymError(
            f"policy: expected a policy for each agent ({names[0]} to {names[-1]}) or each type "
            f"({', '.join(kind.name for kind in problem.types)}). Missing: {missing[:5]}; "
            f"unknown: {unknown[:5]}. To score rival policies, use mfgym.compare."
        )
    # A policy that stands under several names serves all their agents, like a shared one.
    groups: dict[Any, tuple[Any, list[int]]] = {}
    for agent, key in enumerate(keys):
        policy = policies[str(key)]
        identity = policy if isinstance(policy, str) or inspect.ismethod(policy) else id(policy)
        groups.setdefault(identity, (policy, []))[1].append(agent)
    # Policies given by name come last, as they adapt to the options of the others.
    parts = []
    for policy, agents in sorted(groups.values(), key=lambda group: isinstance(group[0], str)):
        prepared = prepare(policy, problem, options, seed)
        options = prepared.options
        parts.append((np.array(agents), prepared))
    return Prepared(options, partial(_groups, sorted(parts, key=lambda part: part[0][0])))


def _groups(parts: list[tuple[NDArray[np.intp], Prepared]], stage: Stage) -> Actor:
    if stage.acts_for not in (None, "agent"):
        raise MfgymError(
            f"acts_for: each policy in a dict acts for an agent, got {stage.acts_for!r}. "
            "Leave the option out."
        )
    return Groups(
        [(a, part.actor(replace(stage, agents=a, acts_for="agent"))) for a, part in parts]
    )
