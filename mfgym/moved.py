"""Modules that a release had under another name, so that imports and pickles keep working."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old module, and those in which its names are now.
MOVED = {
    "cli.options": ["cli.flags"],
    "control.riccati": ["control.regulator", "algebra.riccati_equation", "algebra.matrices"],
    "control.value": ["control.cost_to_go"],
    "envs.kalman": ["envs.own_state"],
    "plots.files": ["plots.saving"],
    "plots.regret": ["plots.scores"],
    "plots.style": ["drawing.style"],
    "policies.linear": ["policies.given_gains"],
    "policies.values": ["policies.optimal_values"],
    "problem.convexity": ["problem.existence"],
    "scoring.actors": ["actors"],
    "scoring.regret": ["tracking.meter", "control.regret"],
    "scoring.report": ["scoring.result"],
    "simulator.arrays": ["simulator.clock", "algebra.matrices"],
    "simulator.buffers": ["simulator.tuned.buffers"],
    "simulator.cost": ["simulator.tuned.cost"],
    "training.recipes": ["recipes"],
    "training.trained": ["training.policy"],
    "training.trainer": ["training.driver"],
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == "mfgym" and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for successor in reversed(MOVED[module.__name__.partition(".")[2]]):
            names = vars(importlib.import_module(f"mfgym.{successor}"))
            vars(module).update({k: v for k, v in names.items() if not k.startswith("__")})


def keep_old_paths() -> None:
    """Importing mfgym does this. The finder comes last, so it is asked only for what is missing."""
    sys.meta_path.append(MovedModules())
