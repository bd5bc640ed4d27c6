"""Measure a policy against the known optimum, and find where it falls short."""

from mfgym.scoring.episodes import Trajectory, rollout
from mfgym.scoring.fitting import GainFit, fit_gains
from mfgym.scoring.result import Score
from mfgym.scoring.scorer import score, tracked_score
from mfgym.scoring.studies import Comparison, compare, sweep_population

__all__ = [
    "Comparison",
    "GainFit",
    "Score",
    "Trajectory",
    "compare",
    "fit_gains",
    "rollout",
    "score",
    "sweep_population",
    "tracked_score",
]
