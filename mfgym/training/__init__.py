"""Training with Stable-Baselines3: recipes, vector envs, the trainer and its run folders."""

import importlib
from typing import TYPE_CHECKING, Any

from mfgym.errors import require_extra
from mfgym.training.recipes import ALGOS, Recipe, default_algo

if TYPE_CHECKING:
    from mfgym.training.algorithms import PairedRolloutBuffer
    from mfgym.training.callbacks import RegretCallback
    from mfgym.training.models import TrainedPolicy, load_model
    from mfgym.training.networks import DeepSetsPolicy
    from mfgym.training.run_folder import Run, load_run
    from mfgym.training.trainer import train
    from mfgym.training.vec_envs import AgentVecEnv, TeamVecEnv

__all__ = [
    "ALGOS",
    "AgentVecEnv",
    "DeepSetsPolicy",
    "PairedRolloutBuffer",
    "Recipe",
    "RegretCallback",
    "Run",
    "TeamVecEnv",
    "TrainedPolicy",
    "default_algo",
    "load_model",
    "load_run",
    "train",
]
# These import torch, which the command line must not wait for just to list the recipes.
_MODULES = {
    "AgentVecEnv": "vec_envs",
    "DeepSetsPolicy": "networks",
    "PairedRolloutBuffer": "algorithms",
    "RegretCallback": "callbacks",
    "Run": "run_folder",
    "TeamVecEnv": "vec_envs",
    "TrainedPolicy": "models",
    "load_model": "models",
    "load_run": "run_folder",
    "train": "trainer",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("stable_baselines3", "train")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
