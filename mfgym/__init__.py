"""Mean-field coupled LQG environments whose best achievable cost is known."""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING as _TYPE_CHECKING

from mfgym.compat.moved import keep_old_paths as _keep_old_paths
from mfgym.control import Solution, solve
from mfgym.envs import Consensus, Layout, parallel_env
from mfgym.envs import register_envs as _register_envs
from mfgym.errors import MfgymError
from mfgym.integrations import jax_env, share_env, torchrl_env
from mfgym.policies import (
    LinearPolicy,
    OptimalValues,
    Policy,
    PrintedPolicy,
    RandomPolicy,
    RiccatiPolicy,
    SelfishPolicy,
    TeamPolicy,
    ZeroPolicy,
)
from mfgym.problem import TASKS, Problem, load
from mfgym.scoring import (
    Score,
    compare,
    fit_gains,
    rollout,
    score,
    sweep_population,
    tracked_score,
)
from mfgym.suite import SUITE
from mfgym.suite import register_levels as _register_levels

if _TYPE_CHECKING:
    from mfgym.check import check_learner

__version__ = _version("mfgym")
__all__ = [
    "SUITE",
    "TASKS",
    "Consensus",
    "Layout",
    "LinearPolicy",
    "MfgymError",
    "OptimalValues",
    "Policy",
    "PrintedPolicy",
    "Problem",
    "RandomPolicy",
    "RiccatiPolicy",
    "Score",
    "SelfishPolicy",
    "Solution",
    "TeamPolicy",
    "ZeroPolicy",
    "check_learner",
    "compare",
    "fit_gains",
    "jax_env",
    "load",
    "parallel_env",
    "rollout",
    "score",
    "share_env",
    "solve",
    "sweep_population",
    "torchrl_env",
    "tracked_score",
]


def __getattr__(name: str) -> object:
    """A check brings the worker processes, which every `import mfgym` would otherwise load."""
    if name == "check_learner":
        from mfgym.check import check_learner

        return check_learner
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_keep_old_paths()
_register_envs()
_register_levels()
