"""The limit of a `TimeLimit` around an env, which Gymnasium never tells the env."""

import inspect

import gymnasium
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit


def limit_around(env: gymnasium.Env) -> int | None:
    """Call this from the env's `reset`: the wrappers are then on the call stack.

    A limit counts only if each of its steps is one of the env's, as under `gym.make`.
    """
    limits, frame = [], inspect.currentframe()
    while frame is not None:
        if frame.f_code is TimeLimit.reset.__code__:
            inner = wrapper = frame.f_locals["self"]
            while type(inner) in (TimeLimit, OrderEnforcing, PassiveEnvChecker):
                inner = inner.env
            if inner is env:
                limits.append(wrapper._max_episode_steps)
        frame = frame.f_back
    return min(limits, default=None)
