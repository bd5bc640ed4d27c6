"""Training with Stable-Baselines3: the only layer that imports it or torch."""

from mfgym.errors import require_extra

require_extra("stable_baselines3", "train")

from mfgym.recipes import ALGOS, Recipe, default_algo  # noqa: E402
from mfgym.training.buffer import PairedRolloutBuffer  # noqa: E402
from mfgym.training.callbacks import RegretCallback  # noqa: E402
from mfgym.training.deep_sets import DeepSetsPolicy  # noqa: E402
from mfgym.training.driver import train  # noqa: E402
from mfgym.training.models import load_model  # noqa: E402
from mfgym.training.policy import TrainedPolicy  # noqa: E402
from mfgym.training.runs import Run, load_run  # noqa: E402
from mfgym.training.vec_envs import AgentVecEnv, TeamVecEnv  # noqa: E402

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
