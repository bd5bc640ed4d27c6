"""Modules that a release had under another name, so that imports and pickles keep working."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from mfgym.compat.pickles import PartOfOldEnv

# Each module of today, and the old modules whose names it holds.
MOVED = {
    "benchmark.runner": ["benchmark.cores", "benchmark.executors", "benchmark.worker"],
    "cli.flags": ["cli.options", "cli.playing"],
    "compat.call_stack": ["envs.time_limit"],
    "compat.moved": ["moved"],
    "control.closed_loop": ["control.endless", "control.linear_loop"],
    "control.estimation": ["control.information"],
    "control.gains": ["control.linear_gains"],
    "control.kalman": ["control.covariances", "control.estimates", "control.schedule"],
    "control.moments": ["control.scales", "control.spreads"],
    "control.regret": ["control.cost_to_go", "control.value"],
    "control.regulator": ["control.riccati"],
    "control.subspaces": ["control.part"],
    "control.system": ["control.stage_cost"],
    "envs.actions": ["envs.groups"],
    "envs.core": ["envs.render", "envs.session", "envs.spec", "envs.starts", "envs.supervisor"],
    "envs.batch": ["envs.divergence"],
    "envs.clock": ["simulator", "simulator.arrays", "simulator.clock"],
    "envs.costs": ["simulator.rewards", "simulator.split_cost"],
    "envs.drawing": ["drawing", "drawing.population", "drawing.style", "plots.style"],
    "envs.equations": ["equations"],
    "envs.fast_step": [
        "simulator.buffers",
        "simulator.cost",
        "simulator.tuned",
        "simulator.tuned.buffers",
        "simulator.tuned.cost",
        "simulator.tuned.motion",
        "simulator.tuned.product",
    ],
    "envs.layout": ["envs.warp"],
    "envs.noise": ["simulator", "simulator.noise", "simulator.roots"],
    "envs.observations": ["envs.kalman", "envs.own_state", "envs.rows"],
    "envs.simulator": ["simulator", "simulator.core"],
    "envs.space_info": ["envs.stamp"],
    "envs.statistics": [
        "tracking",
        "tracking.moments",
        "tracking.persistence",
        "tracking.span",
        "tracking.tally",
    ],
    "envs.tracking": ["tracking", "tracking.ledger", "tracking.meter", "tracking.tracker"],
    "integrations.jax.team": [
        "integrations.jax.metering",
        "integrations.jax.namespace",
        "integrations.jax.observations",
    ],
    "io": [
        "output",
        "output.claim",
        "output.escaping",
        "output.numbers",
        "output.progress",
        "output.records",
        "output.together",
        "output.writing",
    ],
    "linalg": [
        "algebra",
        "algebra.matrices",
        "algebra.rounding",
        "control.riccati",
        "simulator.arrays",
    ],
    "plots.pages": ["plots.files", "plots.markup", "plots.saving"],
    "plots.scores": ["plots.gains", "plots.regret"],
    "plots.trajectories": ["plots.panels"],
    "plots.verdict": ["plots.diagnosis", "plots.naming"],
    "policies.adapter": ["actors", "actors.actor", "actors.spaces", "scoring.actors"],
    "policies.analytic": [
        "policies.base",
        "policies.given_gains",
        "policies.linear",
        "policies.printed",
        "policies.riccati",
        "policies.trivial",
    ],
    "policies.copies": ["actors", "actors.policy_memory", "scoring.actors"],
    "policies.function": ["actors.calls", "actors.forms", "actors.signature"],
    "policies.generators": ["actors", "actors.randomness", "scoring.actors"],
    "policies.optimal_values": ["policies.values"],
    "policies.prepare": ["actors", "actors.prepare", "scoring.actors"],
    "policies.replay": ["actors", "actors.dependence", "scoring.actors"],
    "policies.sb3": ["actors.sb3", "actors.sb3_evidence", "actors.sb3_wrappers"],
    "policies.tensordict": ["actors.tensordict"],
    "policies.trial": [
        "actors",
        "actors.guess",
        "actors.trial",
        "scoring.actors",
    ],
    "problem.formats.mat": ["problem.formats.mat_check"],
    "problem.loading": ["problem.catalog", "problem.settings", "problem.state_space"],
    "problem.record": ["problem.schema"],
    "problem.validation": [
        "problem.consistency",
        "problem.convexity",
        "problem.existence",
        "problem.parsing",
    ],
    "problem.values": ["problem.limits"],
    "riccati": ["algebra.riccati_equation", "control.riccati"],
    "scoring.convergence": ["scoring.exact", "scoring.horizon", "scoring.lengths"],
    "scoring.episodes": ["scoring.trajectory"],
    "scoring.fitting": ["scoring.regression"],
    "scoring.scorer": ["scoring.regret", "scoring.summary", "scoring.tracked"],
    "scoring.result": ["scoring.intervals", "scoring.report"],
    "suite.ability": ["suite.search"],
    "suite.account": ["suite.budget"],
    "suite.jax_task": ["suite.compiled"],
    "suite.job": ["suite.judging"],
    "suite.scorecard.outcomes": ["suite.scorecard.published"],
    "suite.scorecard.text": ["suite.scorecard.wording"],
    "suite.supervisors": ["suite.budget"],
    "training.algorithms": [
        "training.buffer",
        "training.learners",
        "training.learners.learner",
        "training.learners.ppo",
        "training.learners.td3",
    ],
    "training.models": ["training.archive", "training.policy", "training.runs", "training.trained"],
    "training.networks": ["training.deep_sets", "training.features"],
    "training.recipes": ["recipes"],
    "training.run_folder": ["training.folder", "training.replay", "training.runs"],
    "training.sources": ["sources"],
    "training.trainer": [
        "training.course",
        "training.driver",
        "training.resuming",
        "training.stopping",
    ],
    "training.vec_envs": ["training.pieces"],
}
# The first class that a pickled env of release 0.1.0 names and that is gone, by its old module.
IN_OLD_ENVS = {"mfgym.envs.session": "Session", "mfgym.integrations.jax.namespace": "Arrays"}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not _successors_of(fullname):
            return None
        return ModuleSpec(fullname, self, is_package=True)  # since some old ones had submodules

    def exec_module(self, module: ModuleType) -> None:
        for successor in _successors_of(module.__name__):
            for name, value in vars(importlib.import_module(successor)).items():
                if not name.startswith("__"):
                    setattr(module, name, value)
        if module.__name__ in IN_OLD_ENVS:
            setattr(module, IN_OLD_ENVS[module.__name__], PartOfOldEnv)


def _successors_of(fullname: str) -> list[str]:
    package, _, name = fullname.partition(".")
    if package != "mfgym":
        return []
    return [f"mfgym.{new}" for new, old_names in MOVED.items() if name in old_names]


def keep_old_paths() -> None:
    """Importing mfgym does this. The finder comes last, so it is asked only for what is missing."""
    sys.meta_path.append(MovedModules())
