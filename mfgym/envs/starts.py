"""A start of the caller's choice, from the `options` of an env's `reset`."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.actions import as_array
from mfgym.errors import MfgymError, whole
from mfgym.problem import Array, Problem

_ABOUT_A_START = re.compile(r"stat|start|init|time|^[xzt]_?0?$", re.IGNORECASE)


class Start(NamedTuple):
    """The arguments of `Batch.restart`."""

    t: NDArray[np.int64]
    x: Array


def chosen_start(options: Mapping[str, Any] | None, problem: Problem, envs: int) -> Start | None:
    """`options["state"]` holds physical states, and `options["step"]` the time, by default 0."""
    options = options or {}
    if unknown := [
        key
        for key, value in options.items()
        if key not in ("state", "step") and not _is_dummy(key, value)
    ]:
        warnings.warn(
            f'reset() ignores the options {unknown}. It takes "state", the agents\' physical '
            'states, and "step". Other settings belong where the env is made.',
            stacklevel=4,
        )
    if "state" not in options:
        if "step" in options:
            raise MfgymError('options: "step" needs a "state" to go with it. Give both.')
        return None
    step = whole('options["step"]', options.get("step", 0), 0)
    if problem.finite and step >= problem.steps:
        raise MfgymError(f'options["step"]: expected less than {problem.steps}, got {step}.')
    return Start(np.full(envs, step), _states(options["state"], problem, envs).transpose(2, 0, 1))


def _is_dummy(key: str, value: Any) -> bool:
    """PettingZoo's checker passes a made-up option of 1, which an env must take in silence."""
    return type(value) is int and value == 1 and not _ABOUT_A_START.search(str(key))


def _states(given: Any, problem: Problem, envs: int) -> Array:
    n, dx = problem.n_agents, problem.dx
    if isinstance(given, Mapping) and given.keys() == set(problem.agent_names):
        given = [given[name] for name in problem.agent_names]
    try:
        states = as_array(given).astype(float)
    except (TypeError, ValueError):
        states = np.array(np.nan)
    if dx == 1 and states.shape == (n,):
        states = states[:, None]
    if states.shape not in ((n, dx), (envs, n, dx)) or not np.isfinite(states).all():
        came = f"shape {states.shape}" if np.isfinite(states).all() else "other values"
        raise MfgymError(
            f'options["state"]: expected finite physical states of shape {(n, dx)}, one row for '
            f"each agent, or {(envs, n, dx)} for each env, got {came}."
        )
    return np.broadcast_to(states, (envs, n, dx))
