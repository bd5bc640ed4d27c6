"""A run's policy as files that `--policy` takes."""

import math
import tempfile
from pathlib import Path
from typing import Any

from mfgym.errors import MfgymError
from mfgym.io import scratch_folder
from mfgym.policies.kept import KeptPolicy
from mfgym.policies.prepare import comes_from
from mfgym.problem import Problem
from mfgym.scoring import score
from mfgym.training.sources import load_policy

CHECKED_EPISODES = 2


def files_of(policy: Any, problem: Problem, env_options: dict[str, Any]) -> dict[str, bytes]:
    """Their contents by the endings of their names, the one to load first.

    They are loaded and played, since saving may lose a part of a policy, such as its wrappers.
    """
    model = getattr(policy, "model", None) if comes_from(policy, "mfgym") else policy
    with tempfile.TemporaryDirectory(dir=scratch_folder()) as folder:
        base = Path(folder, "policy")
        if comes_from(model, "stable_baselines3") and hasattr(model, "get_vec_normalize_env"):
            endings = _save_model(model, base)
        else:
            endings = [".pkl"]
            Path(f"{base}.pkl").write_bytes(KeptPolicy(policy, env_options, problem).to_bytes())
        original = score(policy, problem, CHECKED_EPISODES, **env_options).regret
        loaded = score(load_policy(f"{base}{endings[0]}"), problem, CHECKED_EPISODES).regret
        if not math.isclose(original, loaded, rel_tol=1e-3, abs_tol=1e-9):
            raise MfgymError(f"saved and loaded, it has a regret of {loaded:g}, not {original:g}")
        return {ending: Path(f"{base}{ending}").read_bytes() for ending in endings}


def _save_model(model: Any, base: Path) -> list[str]:
    """In Stable-Baselines3's own format."""
    model.save(f"{base}.zip")
    if (normalizer := model.get_vec_normalize_env()) is None:
        return [".zip"]
    normalizer.save(f"{base}_vecnormalize.pkl")
    return [".zip", "_vecnormalize.pkl"]
