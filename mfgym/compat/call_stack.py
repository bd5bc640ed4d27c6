"""The two things that mfgym reads from the interpreter's frames."""

import inspect
import traceback
from typing import Any

import gymnasium
from gymnasium.wrappers import TimeLimit

# The libraries' `step` methods that step the env beneath them exactly once.
_ONE_STEP = {
    *("Wrapper", "ObservationWrapper", "ActionWrapper", "RewardWrapper", "TimeLimit", "Monitor"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "NormalizeReward"),
    *("FrameStackObservation", "TimeAwareObservation", "StickyActionEnv", "ArrayConversion"),
    *("RenderCollection", "RecordVideo", "HumanRendering", "NumpyToTorch"),
}


def time_limit_around(env: gymnasium.Env) -> int | None:
    """The limit of a `TimeLimit` wrapper, which Gymnasium never tells the env.

    Call this from the env's `reset`: the wrappers are then on the call stack. A limit counts only
    if each of its steps is one of the env's.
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
    step = type(wrapper).step
    is_stock = step.__module__.startswith(("gymnasium.", "stable_baselines3."))
    return is_stock and step.__qualname__.removesuffix(".step") in _ONE_STEP


def interrupted_learner(error: BaseException) -> Any:
    """The Stable-Baselines3 model or BenchMARL policy whose own loop raised this, or None."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        learner = frame.f_locals.get("self")
        classes = {(c.__module__.partition(".")[0], c.__name__) for c in type(learner).__mro__}
        if ("stable_baselines3", "BaseAlgorithm") in classes:
            return learner
        if ("benchmarl", "Experiment") in classes:
            return getattr(learner, "policy", None)
    return None
