"""Problems: validated data, problem files and the built-in tasks."""

from mfgym.problem.catalog import TASKS, starter, task_summary
from mfgym.problem.limits import check_simulation_size
from mfgym.problem.loading import ProblemLike, load
from mfgym.problem.model import Problem
from mfgym.problem.record import AgentType
from mfgym.problem.settings import parse_setting
from mfgym.problem.values import Array, at

__all__ = [
    "TASKS",
    "AgentType",
    "Array",
    "Problem",
    "ProblemLike",
    "at",
    "check_simulation_size",
    "load",
    "parse_setting",
    "starter",
    "task_summary",
]
