"""A Stable-Baselines3 model, played as it was trained. Imported only when one is scored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym import by_value
from mfgym.actors.adapter import Adapter, Setting, call_policy
from mfgym.actors.sb3_evidence import check_stored_spaces, stored_layers
from mfgym.actors.sb3_wrappers import Layer, hides_wrappers, read_wrappers
from mfgym.actors.spaces import view_of_spaces, with_trained_options, with_trained_scales
from mfgym.envs.layout import Rows
from mfgym.envs.stamp import read_stamp
from mfgym.errors import MfgymError
from mfgym.problem import Problem

UNSEEN_WRAPPERS = (
    "the model does not show which wrappers it was trained under; if any changed its observations "
    "or actions, this score is wrong: use track_regret=True"
)


def prepare_model(
    model: Any, problem: Problem, options: dict[str, Any]
) -> tuple[dict[str, Any], Callable[[Setting], Adapter]]:
    """Read the wrappers and env options from the model's env, or else from the model itself."""
    if getattr(model, "env", None) is None:
        check_stored_spaces(model)
        layers, env = None, model
    else:
        layers, env = read_wrappers(model.env)
    stamp = read_stamp(env.observation_space)
    if stamp is not None:
        # A model may have been loaded into another env than its own.
        for each in filter(None, (read_stamp(model.observation_space), stamp)):
            options = with_trained_options(options, each)
        options = with_trained_scales(options, stamp, problem)
    return options, partial(_adapt, model, layers, env)


def _adapt(model: Any, layers: list[Layer] | None, env: Any, setting: Setting) -> Adapter:
    acts_for = str(view_of_spaces(env, setting.batch))
    if setting.acts_for not in (None, acts_for):
        raise MfgymError(f"acts_for: the model acts for the {acts_for}, got {setting.acts_for!r}.")
    if layers is None or (not layers and read_stamp(env.observation_space) is None):
        layers = stored_layers(model, setting.batch)
    if _hides_its_training(model, env, bool(layers)):
        setting.notes.append(UNSEEN_WRAPPERS)
    return _Model(model, layers, acts_for, setting)


def _hides_its_training(model: Any, env: Any, is_wrapped: bool) -> bool:
    if not hasattr(model, "num_timesteps"):  # a bare policy network
        return True
    if env is model:  # a saved one: many of PettingZoo's wrappers keep both spaces and valid rows
        stamp = read_stamp(model.observation_space)
        return stamp is not None and stamp.pettingzoo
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

    def act(self, rows: Rows, state: Any, is_first: bool) -> tuple[NDArray[Any], Any]:
        entries = len(rows) * (rows.shape[1] if self.acts_for == "agent" else 1)
        observation, starts = rows.reshape(entries, -1), np.full(entries, is_first)
        t, observers, memory = state or (0, [layer.observer() for layer in self._layers], None)
        for observer in observers:
            observation = observer(observation)
        if self._noise_period and t % self._noise_period == 0:
            getattr(self._network, "actor", self._network).reset_noise(len(observation))
        was_training = self._network.training
        actions, memory = call_policy(
            self._model.predict, ".", observation, memory, starts, self.setting.deterministic
        )
        if was_training:
            self._network.set_training_mode(True)
        for layer in reversed(self._layers):
            actions = layer.action(actions)
        return actions.reshape(*rows.shape[:2], -1), (t + 1, observers, memory)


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
