"""A Stable-Baselines3 model, played as it was trained. Imported only when one is scored.

A live model's wrappers are read from its env, and applied again. A saved model holds only its
spaces and its last observations. Those of an unwrapped env obey rules, such as a time that lies on
a grid, and nearly every wrapper breaks them.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import gymnasium
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common import vec_env

from mfgym import by_value
from mfgym.envs import Batch
from mfgym.envs.layout import OBSERVATION_BOUND, Observations
from mfgym.envs.space_info import read_space_info
from mfgym.errors import MfgymError
from mfgym.policies.adapter import (
    USE_TRACKING,
    Adapter,
    Setting,
    call_policy,
    view_of_spaces,
    with_trained_options,
    with_trained_scales,
)
from mfgym.problem import Problem

UNSEEN_WRAPPERS = (
    "the model does not show which wrappers it was trained under; if any changed its observations "
    "or actions, this score is wrong: use track_regret=True"
)
ROUNDING = 1e-6  # of float32 observations
AFTER_UNDOING = 1e-4  # the same, once a normalisation has been applied and undone
NAME_STATISTICS = (
    "If it was trained under VecNormalize, name the saved statistics with --vecnormalize FILE or "
    "load_model(path, vecnormalize=FILE)."
)
# These change neither observations nor actions.
_HARMLESS = {
    *("Monitor", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"),
    *("NormalizeReward", "TransformReward", "ClipReward", "RecordVideo", "RenderCollection"),
    *("HumanRendering", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}

Change = Callable[[NDArray[Any]], NDArray[Any]]


class Layer(NamedTuple):
    """One wrapper. `observer` makes its change of observations anew for each batch of episodes."""

    observer: Callable[[], Change] = lambda: np.asarray
    action: Change = np.asarray


def prepare_model(
    model: Any, problem: Problem, options: dict[str, Any]
) -> tuple[dict[str, Any], Callable[[Setting], Adapter]]:
    """Read the wrappers and env options from the model's env, or else from the model itself."""
    if getattr(model, "env", None) is None:
        check_stored_spaces(model)
        layers, env = None, model
    else:
        layers, env = read_wrappers(model.env)
    space_info = read_space_info(env.observation_space)
    if space_info is not None:
        # A model may have been loaded into another env than its own.
        for each in filter(None, (read_space_info(model.observation_space), space_info)):
            options = with_trained_options(options, each)
        options = with_trained_scales(options, space_info, problem)
    return options, partial(_adapt, model, layers, env)


def _adapt(model: Any, layers: list[Layer] | None, env: Any, setting: Setting) -> Adapter:
    acts_for = str(view_of_spaces(env, setting.batch))
    if setting.acts_for not in (None, acts_for):
        raise MfgymError(f"acts_for: the model acts for the {acts_for}, got {setting.acts_for!r}.")
    if layers is None or (not layers and read_space_info(env.observation_space) is None):
        layers = stored_layers(model, setting.batch)
    if _hides_its_training(model, env, bool(layers)):
        setting.notes.append(UNSEEN_WRAPPERS)
    return _Model(model, layers, acts_for, setting)


def _hides_its_training(model: Any, env: Any, is_wrapped: bool) -> bool:
    if not hasattr(model, "num_timesteps"):  # a bare policy network
        return True
    if env is model:  # a saved one, in which many of PettingZoo's wrappers leave no sign
        space_info = read_space_info(model.observation_space)
        return space_info is not None and space_info.pettingzoo
    was_loaded_into_it = model.num_timesteps > 0 and model._last_obs is None
    return hides_wrappers(env) or (was_loaded_into_it and not is_wrapped)


class _Model(Adapter):
    batched = True

    def __init__(self, model: Any, layers: list[Layer], acts_for: str, setting: Setting) -> None:
        super().__init__(setting, acts_for)
        self._model, self._layers, self.sees_team = model, layers, acts_for == "team"
        self._network, self._noise_period = getattr(model, "policy", model), 0
        if getattr(model, "use_sde", False) and not setting.deterministic:
            # Drawing gSDE's noise changes the network, so a copy plays.
            self._model = self._network = by_value.copy(self._network)
            self._noise_period = _noise_period(model)

    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        entries = len(observations) * (observations.shape[1] if self.acts_for == "agent" else 1)
        observation, starts = observations.reshape(entries, -1), np.full(entries, is_first)
        t, observers, memory = state or (0, [layer.observer() for layer in self._layers], None)
        for observer in observers:
            observation = observer(observation)
        if self._noise_period and t % self._noise_period == 0:
            getattr(self._network, "actor", self._network).reset_noise(len(observation))
        actions, memory = call_policy(
            self._model.predict,
            ".",
            observation,
            state=memory,
            episode_start=starts,
            deterministic=self.setting.deterministic,
        )
        for layer in reversed(self._layers):
            actions = layer.action(actions)
        return actions.reshape(*observations.shape[:2], -1), (t + 1, observers, memory)


def _noise_period(model: Any) -> int:
    """Training redraws the noise every `sde_sample_freq` steps, and for each rollout."""
    if hasattr(model, "n_steps") and not hasattr(model, "train_freq"):
        rollout = model.n_steps
    elif hasattr(model, "train_freq"):
        frequency, unit = model.train_freq
        rollout = frequency if unit.value == "step" else np.iinfo(np.int64).max
    else:
        raise MfgymError(
            "policy: a gSDE network does not say how often its noise is redrawn. Score the model "
            "that holds it."
        )
    return min(rollout, model.sde_sample_freq) if model.sde_sample_freq > 0 else rollout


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
    space_info = read_space_info(env.observation_space)
    return (space_info and space_info.options,)


def _require_same(setups: list[tuple[Any, ...]]) -> None:
    if any(setup != setups[0] for setup in setups):
        raise MfgymError(f"policy: its envs differ in their wrappers or options. {USE_TRACKING}")


def _unknown(name: str) -> MfgymError:
    return MfgymError(
        f"policy: it was trained under the wrapper {name}, which score cannot apply. {USE_TRACKING}"
    )


class Statistics(NamedTuple):
    """What `load_model` knows of a model's VecNormalize."""

    normalizer: Any  # None if the observations were not normalised
    guessed: bool = False  # the file only lay nearby


# Apart from the models, so that saving one again stores nothing of ours.
KNOWN_STATISTICS: WeakKeyDictionary[Any, Statistics] = WeakKeyDictionary()


def check_stored_spaces(model: Any) -> None:
    """A wrapper that replaces a space drops its `SpaceInfo`, and mostly its bounds."""
    observations, actions = model.observation_space, model.action_space
    one_has_info = (read_space_info(observations) is None) != (read_space_info(actions) is None)
    if one_has_info or not np.all(np.isclose(getattr(observations, "high", 0), OBSERVATION_BOUND)):
        raise MfgymError(
            "policy: its spaces are not an mfgym env's own, so it was trained under a wrapper, "
            f"which a saved model does not record. Give the model its env again. Or: {USE_TRACKING}"
        )


def stored_layers(model: Any, batch: Batch) -> list[Layer]:
    """The normalisation that `load_model` found for the model, if the evidence bears that out."""
    statistics = KNOWN_STATISTICS.get(model)
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    they_fit = None if last is None else _fit_the_env(last, batch, ROUNDING)
    if statistics is not None and (normalizer := statistics.normalizer) is not None:
        is_guess = statistics.guessed and last is not None
        if they_fit or (
            is_guess
            and _fit_the_env(normalizer.unnormalize_obs(last), batch, AFTER_UNDOING) is False
        ):
            raise MfgymError(
                "policy: the VecNormalize statistics do not fit the model's last observations, so "
                "they belong to another model or checkpoint. Name the right file with "
                "--vecnormalize FILE (vecnormalize=FILE), or none with --vecnormalize none "
                "(vecnormalize=False)."
            )
        return [normalizing(normalizer)]
    if they_fit is False:
        raise MfgymError(
            "policy: the last observations stored in it cannot come from this env, so it was "
            "trained under a wrapper, in other units or on another problem. "
            f"{NAME_STATISTICS} Otherwise: {USE_TRACKING}"
        )
    # SB3 sets `original` under any VecNormalize, and off-policy algorithms always do.
    may_be_normalized = last is not None and original is not None and (last != original).any()
    if they_fit is None and statistics is None and may_be_normalized:
        raise MfgymError(
            "policy: on this problem it cannot be seen whether the saved model's observations were "
            f"normalised. {NAME_STATISTICS} If they were not, pass --vecnormalize none "
            "(vecnormalize=False)."
        )
    return []


def _fit_the_env(observations: NDArray[Any], batch: Batch, tolerance: float) -> bool | None:
    """Whether they obey this env's rules. None if no rule applies."""
    if batch.options.bounded_observations:
        return None
    layout, problem = batch.layout, batch.problem
    observations = np.asarray(observations, dtype=float).reshape(-1, batch.row_size)
    rules = []
    if "time_left" in layout.fields:
        left = layout.read(observations, "time_left")
        on_grid = abs(left - left.round().clip(0, problem.steps)) <= tolerance * problem.steps
        rules.append(on_grid.all())
    if "type" in layout.fields:
        one_hot = np.eye(problem.n_types)[layout.type_of(observations)]
        rules.append((abs(observations[:, layout.fields["type"]] - one_hot) <= tolerance).all())
    shows_mean = "mean" in layout.fields and batch.options.consensus is None
    if shows_mean and not (problem.noisy or problem.warp) and problem.n_types == 1:
        own, mean = observations[:, layout.fields["own"]], observations[:, layout.fields["mean"]]
        # The model may have been trained in teams of any size. A team's agents see one mean.
        means, team, sizes = np.unique(mean, axis=0, return_inverse=True, return_counts=True)
        sums = np.zeros_like(means)
        np.add.at(sums, team.ravel(), own)
        if sizes.max() > 1 and abs(own).max() < OBSERVATION_BOUND / 2:
            error = abs(sums / sizes[:, None] - means)
            rules.append((error <= tolerance * (1 + abs(own).max(axis=0))).all())
    return all(rules) if rules else None
