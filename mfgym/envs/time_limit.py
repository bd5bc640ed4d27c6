"""The limit of a `TimeLimit` around an env, which Gymnasium never tells the env."""

import inspect

import gymnasium
from gymnasium.wrappers import TimeLimit


def limit_around(env: gymnasium.Env) -> int | None:
    """Call this from the env's `reset`: the wrappers are then on the call stack.

    A limit counts only if each of its steps is one of the env's.
    """
    limits, frame = [], inspect.currentframe()
    while frame is not None:
        if frame.f_code is TimeLimit.reset.__code__:
            inner = wrapper = frame.f_locals["self"]
            while isinstance(inner, gymnasium.Wrapper) and _steps_once(inner):
                inner = inner.env
            if inner is env:
                limits.append(wrapper._max_episode_steps)
        frame = frame.f_back
    return min(limits, default=None)


def _steps_once(wrapper: gymnasium.Wrapper) -> bool:
    """Whether it is known to. Of the libraries' own `step` methods, only those that skip do not."""
    step = type(wrapper).step
    is_stock = step.__module__.startswith(("gymnasium.", "stable_baselines3."))
    return is_stock and not any(
        word in step.__qualname__ for word in ("Skip", "Atari", "Autoreset")
    )
