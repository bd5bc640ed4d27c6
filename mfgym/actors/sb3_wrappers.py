"""What lies between an env and a live Stable-Baselines3 model, so that scoring can do the same."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common import vec_env

from mfgym.actors.adapter import USE_TRACKING
from mfgym.envs.stamp import read_stamp
from mfgym.errors import MfgymError

Change = Callable[[NDArray[Any]], NDArray[Any]]

# These change neither observations nor actions.
_HARMLESS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("NormalizeReward", "TransformReward", "ClipReward", "RecordVideo", "RenderCollection"),
    *("HumanRendering", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}


class Layer(NamedTuple):
    """One wrapper. `observer` makes its change of observations anew for each batch of episodes."""

    observer: Callable[[], Change] = lambda: np.asarray
    action: Change = np.asarray


class _FrameStack:
    """The last `size` observations, oldest first. Zeros or the first one stand in at the start."""

    def __init__(self, size: int, join: Callable[[Any], NDArray[Any]], pad: Change) -> None:
        self._size, self._join, self._pad = size, join, pad
        self._frames: list[NDArray[Any]] = []

    def __call__(self, observations: NDArray[Any]) -> NDArray[Any]:
        earlier = self._frames or [self._pad(observations)] * self._size
        self._frames = [*earlier[1:], observations]
        return self._join(self._frames)


def normalizing(statistics: vec_env.VecNormalize) -> Layer:
    """The statistics as they stand: scoring does not update them."""
    return Layer(lambda: lambda observations: np.asarray(statistics.normalize_obs(observations)))


def read_wrappers(env: Any) -> tuple[list[Layer], Any]:
    """The layers, innermost first, and the env beneath them all."""
    layers: list[Layer] = []
    while isinstance(env, vec_env.VecEnvWrapper) and isinstance(env.venv, vec_env.VecEnv):
        layers[:0], env = _vec_layer(env), env.venv
    if isinstance(env, vec_env.VecEnvWrapper):  # SuperSuit's bridge, which wraps no VecEnv
        _check_bridged(env.venv)
    if isinstance(env, vec_env.SubprocVecEnv):
        _check_remote(env)
    if not isinstance(env, vec_env.DummyVecEnv):
        return layers, env
    copies, env = env.envs, env.envs[0]
    _require_same([_setup_of(copy) for copy in copies])
    while isinstance(env, gymnasium.Wrapper):
        layers[:0], env = _gym_layer(env, len(copies)), env.env
    return layers, env


def _vec_layer(wrapper: Any) -> list[Layer]:
    if type(wrapper) is vec_env.VecNormalize:
        return [normalizing(wrapper)] if wrapper.norm_obs else []
    if type(wrapper) is vec_env.VecFrameStack and len(wrapper.observation_space.shape or ()) == 1:
        size = wrapper.stacked_obs.n_stack
        return [Layer(partial(_FrameStack, size, np.hstack, np.zeros_like))]
    return _harmless(wrapper)


def _gym_layer(wrapper: Any, copies: int) -> list[Layer]:
    wrapper_class, known = type(wrapper), gymnasium.wrappers
    if wrapper_class in (known.RescaleAction, known.ClipAction):
        return [Layer(action=wrapper.action)]
    if wrapper_class is known.FlattenObservation:
        return [Layer(lambda: lambda observations: observations.reshape(len(observations), -1))]
    if wrapper_class is known.FrameStackObservation and wrapper.padding_type in ("reset", "zero"):
        pad = np.asarray if wrapper.padding_type == "reset" else np.zeros_like
        return [Layer(partial(_FrameStack, wrapper.stack_size, partial(np.stack, axis=1), pad))]
    if (
        wrapper_class is known.NormalizeObservation and copies == 1
    ):  # each copy has statistics of its own
        mean, std = wrapper.obs_rms.mean, np.sqrt(wrapper.obs_rms.var + wrapper.epsilon)
        return [
            Layer(lambda: lambda observations: ((observations - mean) / std).astype(np.float32))
        ]
    rewards_only = gymnasium.RewardWrapper
    if wrapper_class.step is rewards_only.step and wrapper_class.reset is rewards_only.reset:
        return []
    return _harmless(wrapper)


def _harmless(wrapper: Any) -> list[Layer]:
    wrapper_class = type(wrapper)
    is_stock = wrapper_class.__module__.startswith(("gymnasium.", "stable_baselines3."))
    if not (is_stock and wrapper_class.__name__ in _HARMLESS):
        raise _unknown(wrapper_class.__name__)
    return []


def _check_bridged(env: Any) -> None:
    """Between SuperSuit's vector envs and mfgym's PettingZoo env, no wrapper is understood."""
    name = type(env).__name__
    if name == "ConcatVecEnv":
        for each in env.vec_envs:
            _check_bridged(each)
    elif name == "MarkovVectorEnv":
        _check_bridged(env.par_env)
    elif name not in ("MeanFieldParallelEnv", "ProcConcatVec"):  # the second hides its envs
        raise _unknown(name)


def hides_wrappers(env: Any) -> bool:
    """Whether the env beneath the layers might hold more of them."""
    if isinstance(env, vec_env.VecEnvWrapper):
        return type(env.venv).__name__ == "ProcConcatVec"
    return not (isinstance(env, vec_env.SubprocVecEnv) or type(env).__module__.startswith("mfgym."))


def _check_remote(env: vec_env.SubprocVecEnv) -> None:
    """Of envs in other processes, only the wrappers' names can be had."""
    if env.closed:
        raise MfgymError(
            "policy: its SubprocVecEnv is closed, so its wrappers cannot be read. Score the model "
            f"before closing the env. Or: {USE_TRACKING}"
        )
    for text in env.env_method("__str__"):
        for name in re.findall(r"<(\w+)(?=<\w+[< ])", text):
            if name not in _HARMLESS:
                raise _unknown(f"{name}, in another process")


def _setup_of(env: Any) -> tuple[Any, ...]:
    if isinstance(env, gymnasium.Wrapper):
        return type(env), env.observation_space, env.action_space, *_setup_of(env.env)
    stamp = read_stamp(env.observation_space)
    return (stamp and stamp.options,)


def _require_same(setups: list[tuple[Any, ...]]) -> None:
    if any(setup != setups[0] for setup in setups):
        raise MfgymError(f"policy: its envs differ in their wrappers or options. {USE_TRACKING}")


def _unknown(name: str) -> MfgymError:
    return MfgymError(
        f"policy: it was trained under the wrapper {name}, which score cannot apply. {USE_TRACKING}"
    )
