"""The learners behind `--algo`, as data, and the choice of one for a problem."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from mfgym.problem import Problem, ProblemLike, at, load

UNSTABLE_GROWTH = 10.0  # of an uncontrolled state over one episode


@dataclass(frozen=True)
class Recipe:
    """A learner's settings. Change one with `dataclasses.replace` and pass it to `train`."""

    learner: Literal["ppo", "td3"] = "ppo"
    acts_for: Literal["agent", "team"] = "agent"
    reward: str = "team"
    steps: int = 100_000  # team steps
    populations: int = 8
    agents: int | None = None  # train on teams with at most this many agents of each type
    history: int = 0  # earlier rows shown to the policy, under noisy observation only
    pieces: int | None = None  # the length of the short pieces that training begins on
    warm_up: float = 0.2  # the share of the steps spent on those pieces
    hidden: tuple[int, ...] = (32, 32)
    activation: str = "Tanh"  # a class in torch.nn
    learning_rate: float = 3e-3  # falls linearly to 0
    gamma: float = 0.9  # multiplies the problem's own discount
    exploration: float = 0.05  # the action noise's standard deviation, in normalized units
    copies: int = 4  # PPO: populations that meet the same noise
    clip_range: float = 0.5  # PPO
    epochs: int = 1  # PPO
    minibatches: int = 8  # PPO
    batch_size: int = 64  # TD3, in team steps


ALGOS: dict[str, Recipe] = {
    "ppo": Recipe(),
    "ppo-difference": Recipe(reward="difference"),
    "ppo-history": Recipe(history=2),
    "ppo-pieces": Recipe(pieces=10, history=2),
    "td3": Recipe(
        learner="td3",
        acts_for="team",
        steps=40_000,
        history=2,
        pieces=6,
        warm_up=1.0,
        activation="SiLU",
        exploration=0.1,
    ),
    "ppo-flat": Recipe(acts_for="team", hidden=(64, 64), learning_rate=1e-3),
    "ppo-local": Recipe(reward="local"),
}


def default_algo(problem: ProblemLike) -> str:
    """The name of the recipe that `train` uses when it is given none."""
    problem = load(problem)
    if _runs_away(problem):
        return "ppo-pieces"
    return "ppo-history" if problem.noisy else "ppo"


def fitted(recipe: Recipe, problem: Problem) -> Recipe:
    """`recipe` as it applies to `problem`: a fully observed state needs no history."""
    return recipe if problem.noisy else replace(recipe, history=0)


def training_problem(problem: Problem, recipe: Recipe) -> Problem:
    """`problem` with the recipe's team size. Each type keeps its weight in the cost."""
    if recipe.agents is None:
        return problem
    if problem.n_types == 1:
        return problem.with_agents(min(problem.n_agents, recipe.agents))
    tables = zip(problem.to_dict()["types"], problem.types, strict=True)
    return problem.replace(
        types=[
            table | {"n_agents": min(kind.n_agents, recipe.agents), "weight": kind.weight}
            for table, kind in tables
        ]
    )


def training_episode_steps(problem: Problem) -> int:
    """The horizon; if that is infinite, a length that covers the steps which weigh most."""
    if problem.finite:
        return problem.steps
    return 100 if problem.average else int(np.clip(2 / (1 - problem.discount), 20, 100))


def _runs_away(problem: Problem) -> bool:
    """Whether a deviation or the mean-field grows manyfold in an episode without control."""
    log_growth = np.zeros(2)
    for t in range(problem.steps):
        own = block_diag(*(at(kind.A, t) for kind in problem.types))
        mean = own + np.vstack([at(kind.D, t) for kind in problem.types])
        radii = [abs(np.linalg.eigvals(matrix)).max() for matrix in (own, mean)]
        log_growth += np.log(np.maximum(radii, 1.0))
    repeats = training_episode_steps(problem) / problem.steps
    return bool(repeats * log_growth.max() > np.log(UNSTABLE_GROWTH))
