"""A Stable-Baselines3 model, played as it was trained. Imported only when one is scored."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.distributions import StateDependentNoiseDistribution

from mfgym.actors.actor import Actor, Prepared, Stage
from mfgym.actors.calls import Call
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


def prepare_model(model: Any, problem: Problem, options: dict[str, Any]) -> Prepared:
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
    return Prepared(options, partial(_actor, model, layers, env))


def _actor(model: Any, layers: list[Layer] | None, env: Any, stage: Stage) -> Actor:
    view = str(view_of_spaces(env, stage.batch))
    if stage.acts_for not in (None, view):
        raise MfgymError(f"acts_for: the model acts for the {view}, got {stage.acts_for!r}.")
    if layers is None or (not layers and read_stamp(env.observation_space) is None):
        layers = stored_layers(model, stage.batch)
    actor = _Model(model, layers, view, stage)
    if _hides_its_training(model, env, bool(layers)):
        actor.notes = (UNSEEN_WRAPPERS,)
    return actor


def _hides_its_training(model: Any, env: Any, is_wrapped: bool) -> bool:
    if not hasattr(model, "num_timesteps"):  # a bare policy network
        return True
    if env is model:  # a saved one: many of PettingZoo's wrappers keep both spaces and valid rows
        stamp = read_stamp(model.observation_space)
        return stamp is not None and stamp.pettingzoo
    was_loaded_into_it = model.num_timesteps > 0 and model._last_obs is None
    return hides_wrappers(env) or (was_loaded_into_it and not is_wrapped)


class _Model(Actor):
    side_by_side = True

    def __init__(self, model: Any, layers: list[Layer], view: str, stage: Stage) -> None:
        self.acts_for, self.sees_team = view, view == "team"
        self._call, self._layers = Call(model, stage.deterministic), layers
        self._policy = policy = getattr(model, "policy", model)
        explores = getattr(model, "use_sde", False) and not stage.deterministic
        self._noisy_part = getattr(policy, "actor", policy) if explores else None
        self._noise_period = _noise_period(model) if explores else 0
        self._noise: dict[str, Any] = {}

    def reset(self) -> None:
        self._observers = [layer.observer() for layer in self._layers]
        self._state, self._t = None, 0

    def act(self, rows: Rows) -> NDArray[Any]:
        entries = len(rows) * (rows.shape[1] if self.acts_for == "agent" else 1)
        observations = rows.reshape(entries, -1)
        for observer in self._observers:
            observations = observer(observations)
        was_training = self._policy.training
        actions, self._state = (self._predict if self._noisy_part is None else self._explore)(
            observations
        )
        if was_training:
            self._policy.set_training_mode(True)
        for layer in reversed(self._layers):
            actions = layer.action(actions)
        self._t += 1
        return actions.reshape(*rows.shape[:2], -1)

    def _predict(self, observations: Rows) -> Any:
        return self._call(observations, self._state, np.full(len(observations), self._t == 0))

    def _explore(self, observations: Rows) -> Any:
        """gSDE: each entry has a noise matrix of its own, redrawn as often as in training."""
        assert self._noisy_part is not None
        distribution: StateDependentNoiseDistribution = self._noisy_part.action_dist
        training_noise = dict(vars(distribution))
        try:
            if self._t % self._noise_period == 0:
                self._noisy_part.reset_noise(len(observations))
                self._noise = dict(vars(distribution))
            vars(distribution).update(self._noise)
            return self._predict(observations)
        finally:
            vars(distribution).update(training_noise)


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
