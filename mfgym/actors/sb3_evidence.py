"""What a Stable-Baselines3 model without its env shows of how it was trained.

It holds its spaces and its last observations. The rows of an unwrapped env obey rules, such as a
time that lies on a grid, and nearly every wrapper breaks them.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.adapter import USE_TRACKING
from mfgym.actors.sb3_wrappers import Layer, normalizing
from mfgym.envs import Batch
from mfgym.envs.layout import ROW_BOUND
from mfgym.envs.stamp import read_stamp
from mfgym.errors import MfgymError

ROUNDING = 1e-6  # of float32 rows
AFTER_UNDOING = 1e-4  # the same, once a normalisation has been applied and undone
NAME_STATISTICS = (
    "If it was trained under VecNormalize, name the saved statistics with --vecnormalize FILE or "
    "load_model(path, vecnormalize=FILE)."
)


class Statistics(NamedTuple):
    """What `load_model` knows of a model's VecNormalize."""

    normalizer: Any  # None if the observations were not normalised
    guessed: bool = False  # the file only lay nearby


# Apart from the models, so that saving one again stores nothing of ours.
KNOWN_STATISTICS: WeakKeyDictionary[Any, Statistics] = WeakKeyDictionary()


def check_stored_spaces(model: Any) -> None:
    """A wrapper that replaces a space drops the env's stamp from it, and mostly its bounds."""
    observations, actions = model.observation_space, model.action_space
    one_stamp = (read_stamp(observations) is None) != (read_stamp(actions) is None)
    if one_stamp or not np.all(np.isclose(getattr(observations, "high", 0), ROW_BOUND)):
        raise MfgymError(
            "policy: its spaces are not an mfgym env's own, so it was trained under a wrapper, "
            f"which a saved model does not record. Give the model its env again. Or: {USE_TRACKING}"
        )


def stored_layers(model: Any, batch: Batch) -> list[Layer]:
    """The normalisation that `load_model` found for the model, if the evidence bears that out."""
    statistics = KNOWN_STATISTICS.get(model)
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    are_rows = None if last is None else _are_rows(last, batch, ROUNDING)
    if statistics is not None and (normalizer := statistics.normalizer) is not None:
        is_guess = statistics.guessed and last is not None
        if are_rows or (
            is_guess and _are_rows(normalizer.unnormalize_obs(last), batch, AFTER_UNDOING) is False
        ):
            raise MfgymError(
                "policy: the VecNormalize statistics do not fit the model's last observations, so "
                "they belong to another model or checkpoint. Name the right file with "
                "--vecnormalize FILE (vecnormalize=FILE), or none with --vecnormalize none "
                "(vecnormalize=False)."
            )
        return [normalizing(normalizer)]
    if are_rows is False:
        raise MfgymError(
            "policy: the last observations stored in it are not rows of this env, so it was "
            "trained under a wrapper, in other units or on another problem. "
            f"{NAME_STATISTICS} Otherwise: {USE_TRACKING}"
        )
    # SB3 sets `original` under any VecNormalize, and off-policy algorithms always do.
    may_be_normalized = last is not None and original is not None and (last != original).any()
    if are_rows is None and statistics is None and may_be_normalized:
        raise MfgymError(
            "policy: this problem's rows do not show whether the saved model's observations were "
            f"normalised. {NAME_STATISTICS} If they were not, pass --vecnormalize none "
            "(vecnormalize=False)."
        )
    return []


def _are_rows(observations: NDArray[Any], batch: Batch, tolerance: float) -> bool | None:
    """Whether they obey the rules of this env's rows. None if no rule applies."""
    layout, problem = batch.layout, batch.problem
    rows = np.asarray(observations, dtype=float).reshape(-1, batch.row_size)
    rules = []
    if "time_left" in layout.fields:
        left = layout.read(rows, "time_left")
        on_grid = abs(left - left.round().clip(0, problem.steps)) <= tolerance * problem.steps
        rules.append(on_grid.all())
    if "type" in layout.fields:
        one_hot = np.eye(problem.n_types)[layout.type_of(rows)]
        rules.append((abs(rows[:, layout.fields["type"]] - one_hot) <= tolerance).all())
    shows_mean = "mean" in layout.fields and batch.policy_options["consensus"] is None
    if shows_mean and not (problem.noisy or problem.warp) and problem.n_types == 1:
        own, mean = rows[:, layout.fields["own"]], rows[:, layout.fields["mean"]]
        # The model may have been trained in teams of any size. A team's rows show one mean.
        means, team, sizes = np.unique(mean, axis=0, return_inverse=True, return_counts=True)
        sums = np.zeros_like(means)
        np.add.at(sums, team.ravel(), own)
        if sizes.max() > 1 and abs(own).max() < ROW_BOUND / 2:
            error = abs(sums / sizes[:, None] - means)
            rules.append((error <= tolerance * (1 + abs(own).max(axis=0))).all())
    return all(rules) if rules else None
