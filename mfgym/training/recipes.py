"""The recipes of `mfgym train --algo`, read from recipes.toml and fitted to a problem."""

import tomllib
from dataclasses import dataclass, replace
from importlib.resources import files

from mfgym.control.riccati import spectral_radius
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Problem, ProblemLike, load

_DATA = tomllib.loads(files(__package__).joinpath("recipes.toml").read_text(encoding="utf-8"))
ALGOS: tuple[str, ...] = tuple(_DATA["recipes"])
_RUNAWAY = 30.0  # growth over an episode, left uncontrolled, that calls for short pieces


@dataclass(frozen=True)
class Recipe:
    """All that a run's learner is made from. recipes.toml explains each field."""

    learner: str
    view: str
    reward: str
    agents: int
    agent_steps: int
    slots: int
    rollout_steps: int
    batch_size: int
    epochs: int
    gamma: float
    gae_lambda: float
    learning_rate: float
    log_std_init: float
    width: int
    history: int
    episode_steps: int
    spread_starts: bool


def default_algo(problem: ProblemLike) -> str:
    """The recipe that `train` uses unless it is given one."""
    return "ppo-difference" if load(problem).noisy else "ppo-small"


def recipe_for(algo: str, problem: Problem) -> Recipe:
    """The named recipe, with the adjustments that the problem's kind calls for."""
    if algo not in ALGOS:
        raise MfgymError(f"algo: expected one of {', '.join(ALGOS)}, got {algo!r}.")
    settings = _DATA["defaults"] | _DATA["recipes"][algo]
    traits = {"noisy": problem.noisy, "infinite": not problem.finite, "unstable": _runs_away(problem)}
    for trait in filter(traits.__getitem__, traits):
        settings |= _DATA["when"][trait]
    recipe = Recipe(**settings)
    return replace(recipe, gamma=min(recipe.gamma, problem.discount))


def _runs_away(problem: Problem) -> bool:
    systems = [deviation_system(problem, k) for k in range(problem.n_types)]
    growth = max(spectral_radius(A) for s in (*systems, mean_field_system(problem)) for A in s.A)
    steps = problem.steps if problem.finite else _DATA["when"]["infinite"]["episode_steps"]
    return growth > _RUNAWAY ** (1 / steps)
