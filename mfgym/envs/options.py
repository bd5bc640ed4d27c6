"""The checks of env options that the NumPy envs and the JAX env share."""

import warnings
from typing import Any

import numpy as np

from mfgym.envs.layout import Layout
from mfgym.envs.units import share_outside
from mfgym.errors import MfgymError
from mfgym.problem import Problem, ProblemLike, load

REWARDS = ("team", "local", "difference")
DTYPES = ("float32", "float64")
DEFAULT_EPISODE_STEPS = 200  # for an infinite horizon
TOLERATED_OUTSIDE = 0.002  # the share of the Riccati policy's actions


def problem_from(problem: ProblemLike | None, keys: dict[str, Any]) -> Problem:
    if problem is None and not keys:
        raise MfgymError(
            "No problem was given: pass problem= a task's name, a file, a dict or a Problem, "
            "or pass the problem's keys as keywords."
        )
    return Problem(**keys) if problem is None else load(problem, **keys)


def usual_steps(problem: Problem) -> int:
    return problem.steps if problem.finite else DEFAULT_EPISODE_STEPS


def dtype_name(dtype: Any) -> str:
    name = getattr(dtype, "__name__", str(dtype))  # np.float64 does as well
    if name not in DTYPES:
        raise MfgymError(f'dtype must be "float32" or "float64"; got {dtype!r}.')
    return name


def check_reward(reward: str) -> None:
    if reward not in REWARDS:
        raise MfgymError(f"reward must be one of {', '.join(REWARDS)}; got {reward!r}.")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise MfgymError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def warn_of_narrow_box(layout: Layout) -> None:
    if layout.units == "neutral":
        return
    share = share_outside(layout.scaled_for, layout.action_units * layout.action_bound)
    if share > TOLERATED_OUTSIDE:
        warnings.warn(
            f"{share:.1%} of the Riccati policy's actions lie outside this action space, so a "
            f"learner that keeps to it cannot reach the optimum. In {layout.units} units the "
            'box is sized for a large population: use units="neutral".',
            stacklevel=4,
        )
