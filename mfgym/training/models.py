"""Loading a Stable-Baselines3 .zip, with the VecNormalize statistics that belong to it."""

import os
import pickle
import re
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from mfgym.actors.sb3_evidence import KNOWN_STATISTICS, Statistics
from mfgym.errors import MfgymError
from mfgym.training.archive import read_model


def load_model(
    path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | bool | None = None
) -> BaseAlgorithm:
    """Load a model of SB3 or sb3-contrib, for `mfgym.score`.

    path:         the .zip that its `save` wrote.
    vecnormalize: the file that `VecNormalize.save` wrote; False if the observations were not
                  normalised; or None to look beside the model.

    Returns the model. Both files are pickles: load only what you trust.

    >>> print(mfgym.score(load_model("ppo.zip"), "Coupled"))  # doctest: +SKIP
    """
    path = Path(path)
    try:
        model = read_model(path, path.read_bytes())
    except OSError as error:
        raise MfgymError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if vecnormalize is False:
        KNOWN_STATISTICS[model] = Statistics(None)
    elif vecnormalize is not None and vecnormalize is not True:
        KNOWN_STATISTICS[model] = _read_statistics(Path(vecnormalize), model)
    elif (statistics := _statistics_beside(path, model)) is not None:
        KNOWN_STATISTICS[model] = statistics
    return model


def statistics_files(path: Path) -> dict[Path, bool]:
    """The file of statistics that may belong to a model, if any, and whether that is a guess.

    It is the one named after the model, or else the only one in its folder or one below it.
    """
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    for stem in (f"{path.stem}_vecnormalize", *{checkpoint} - {path.stem}):
        if (named := path.with_name(f"{stem}.pkl")).is_file():
            return {named: False}
    nearby = [*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")]
    likely = [
        file
        for file in nearby
        if re.search("norm", file.stem, re.IGNORECASE) and not file.stem.endswith("_steps")
    ]
    return {likely[0]: True} if len(likely) == 1 else {}


def _statistics_beside(path: Path, model: BaseAlgorithm) -> Statistics | None:
    if model._last_obs is not None and model._last_original_obs is None:
        return None  # any VecNormalize would have set the second
    for file, guessed in statistics_files(path).items():
        try:
            return _read_statistics(file, model)._replace(guessed=guessed)
        except MfgymError:
            if not guessed:  # a guess may be another model's, or no statistics at all
                raise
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
