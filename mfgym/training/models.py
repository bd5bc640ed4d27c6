"""Loading a Stable-Baselines3 .zip, with the VecNormalize statistics that belong to it."""

import importlib
import json
import os
import pickle
import re
import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from mfgym.actors.randomness import keeping_generators
from mfgym.actors.sb3_evidence import KNOWN_STATISTICS, Statistics
from mfgym.errors import MfgymError

# The file does not name its algorithm, but each one stores a setting that those below it lack.
_MARKS = {
    "cg_max_steps": "sb3_contrib.TRPO",
    "top_quantiles_to_drop_per_net": "sb3_contrib.TQC",
    "n_delta": "sb3_contrib.ARS",
    "n_quantiles": "sb3_contrib.QRDQN",
    "clip_range": "stable_baselines3.PPO",
    "gae_lambda": "stable_baselines3.A2C",
    "target_entropy": "stable_baselines3.SAC",
    "policy_delay": "stable_baselines3.TD3",
    "exploration_fraction": "stable_baselines3.DQN",
}
# These store what SAC and PPO do, and are known by their policies' modules.
_POLICIES = {
    ".crossq.": "sb3_contrib.CrossQ",
    ".maskable.": "sb3_contrib.MaskablePPO",
    ".recurrent.": "sb3_contrib.RecurrentPPO",
}


def load_model(
    path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | bool | None = None
) -> BaseAlgorithm:
    """Load a model of SB3 or sb3-contrib, for `mfgym.score`.

    vecnormalize: the file that `VecNormalize.save` wrote; False if the observations were not
                  normalised; or None to look beside the model.

    Both files are pickles: load only what you trust.
    """
    path = Path(path)
    algorithm = _algorithm(path)
    with keeping_generators():
        model: BaseAlgorithm = algorithm.load(path, device="cpu")
    if vecnormalize is False:
        KNOWN_STATISTICS[model] = Statistics(None)
    elif vecnormalize is not None and vecnormalize is not True:
        KNOWN_STATISTICS[model] = _read_statistics(Path(vecnormalize), model)
    elif (statistics := _statistics_beside(path, model)) is not None:
        KNOWN_STATISTICS[model] = statistics
    return model


def _algorithm(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        module = data["policy_class"].get("__module__", "")
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise MfgymError(
            f"{path}: expected a .zip written by a Stable-Baselines3 model's save(): {error}"
        ) from error
    names = [name for part, name in _POLICIES.items() if part in module]
    names += [name for mark, name in _MARKS.items() if mark in data]
    if not names or module.startswith("sbx."):
        raise MfgymError(
            f"{path}: expected a model of Stable-Baselines3 or sb3-contrib. Load any other "
            "yourself, and pass it as an object or as module:attribute."
        )
    package, _, name = names[0].partition(".")
    if find_spec(package) is None:
        raise MfgymError(f"{path} holds a {name} model. Run `pip install sb3-contrib` to load it.")
    return getattr(importlib.import_module(package), name)


def _statistics_beside(path: Path, model: BaseAlgorithm) -> Statistics | None:
    """Those named after the model, or else the only ones in its folder or one below it."""
    if model._last_obs is not None and model._last_original_obs is None:
        return None  # any VecNormalize would have set the second
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    for stem in (f"{path.stem}_vecnormalize", *{checkpoint} - {path.stem}):
        if (named := path.with_name(f"{stem}.pkl")).is_file():
            return _read_statistics(named, model)
    nearby = [*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")]
    likely = [
        file
        for file in nearby
        if re.search("norm", file.stem, re.IGNORECASE) and not file.stem.endswith("_steps")
    ]
    if len(likely) != 1:
        return None
    try:
        return _read_statistics(likely[0], model)._replace(guessed=True)
    except MfgymError:  # another model's, or no statistics at all
        return None


def _read_statistics(path: Path, model: BaseAlgorithm) -> Statistics:
    expected = f"vecnormalize: expected a file written by VecNormalize.save(), but {path}"
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling a damaged file can fail in any way
        raise MfgymError(f"{expected} cannot be read ({error}). Check the path.") from error
    if not isinstance(statistics, VecNormalize):
        raise MfgymError(f"{expected} holds a {type(statistics).__name__}. Check the path.")
    shape, wanted = statistics.observation_space.shape, model.observation_space.shape
    if shape != wanted:
        raise MfgymError(
            f"vecnormalize: expected statistics for observations of shape {wanted}, but {path} "
            f"has them for {shape}. Name the file that was saved with this model."
        )
    return Statistics(statistics if statistics.norm_obs else None)
