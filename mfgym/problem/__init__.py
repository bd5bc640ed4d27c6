"""Problems: validated data, problem files and the built-in tasks."""

from mfgym.linalg import Array
from mfgym.problem.loading import TASKS, ProblemLike, load, parse_setting, starter, task_summary
from mfgym.problem.model import Problem
from mfgym.problem.record import AgentType
from mfgym.problem.values import at, check_simulation_size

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
