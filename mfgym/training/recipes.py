"""The learners behind `--algo`, as data, and the choice of one for a problem."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from mfgym.errors import MfgymError
from mfgym.problem import Problem, ProblemLike, at, load

UNSTABLE_GROWTH = 10.0  # of an uncontrolled state over one episode


@dataclass(frozen=True)
class Recipe:
    """A learner's settings. Change one with `dataclasses.replace` and pass it to `train`."""

    learner: str = "ppo"  # or "td3"
    acts_for: Literal["agent", "team"] = "agent"
    reward: str = "team"
    units: str = "normalized"
    steps: int = 150_000  # team steps
    populations: int = 8
    agents: int | None = None  # train on teams with at most this many agents of each type
    history: int = 0  # earlier observations shown to the policy, under noisy observation only
    pieces: int | None = None  # the length of the short segments that training begins on
    warm_up: float = 0.2  # the share of the steps spent on those segments
    hidden: tuple[int, ...] = (32, 32)
    activation: str = "SiLU"  # a class in torch.nn
    learning_rate: float = 5e-3  # the first; see FallingRate
    gamma: float = 0.9  # or the problem's discount, if that is lower
    exploration: float = 0.1  # the action noise's standard deviation, as a share of the box
    copies: int = 4  # PPO: populations that get the same noise
    clip_range: float = 0.5  # PPO
    epochs: int = 1  # PPO
    minibatches: int = 8  # PPO
    batch_size: int = 64  # TD3, in team steps


# Under full observation the optimal law is the same for every n, and in a team of 3 an agent's
# effect on the reward stands out far more than in a team of 30.
_SMALL = Recipe(agents=3, populations=64, steps=2_400_000, gamma=0.975)

ALGOS: dict[str, Recipe] = {
    "ppo": Recipe(),
    "ppo-small": _SMALL,
    "ppo-history": replace(_SMALL, history=2, gamma=0.9),
    "ppo-pieces": replace(_SMALL, history=2, gamma=0.95, pieces=10),
    "ppo-difference": Recipe(reward="difference"),
    "td3": Recipe(learner="td3", acts_for="team", steps=40_000, history=2, pieces=6, warm_up=1.0),
    "ppo-flat": Recipe(acts_for="team", hidden=(64, 64), learning_rate=1e-3),
    "ppo-local": Recipe(reward="local"),
}


def default_algo(problem: ProblemLike) -> str:
    """Returns the name of the recipe that `train` uses on a `problem` when it is given none.

    >>> default_algo("Unstable")
    'ppo-pieces'
    """
    problem = load(problem)
    if _diverges_without_control(problem):
        return "ppo-pieces"
    return "ppo-history" if problem.noisy else "ppo-small"


def recipe_for(algo: str, problem: Problem) -> Recipe:
    """The named recipe, fitted to `problem`."""
    if algo not in ALGOS:
        raise MfgymError(f"algo: expected one of {', '.join(ALGOS)}, got {algo!r}.")
    recipe = ALGOS[algo] if problem.noisy else replace(ALGOS[algo], history=0)
    if recipe.agents is None:
        return recipe
    # Where agents know less than the state and the mean-field, the best law does depend on n.
    wider = 4 if problem.noisy or problem.sharing == "none" else 1
    # Larger teams get fewer populations and steps, which keeps a run's time about the same.
    larger = wider * min(problem.n_types, 2)
    return replace(
        recipe,
        agents=recipe.agents * wider,
        populations=recipe.populations // larger,
        steps=recipe.steps // larger,
    )


def training_problem(problem: Problem, recipe: Recipe) -> Problem:
    """`problem` with the recipe's team size. Each type keeps its weight in the cost."""
    if recipe.agents is None:
        return problem
    if problem.n_types == 1:
        return problem.with_agents(min(problem.n_agents, recipe.agents))
    types = []
    for table, agent_type in zip(problem.to_dict()["types"], problem.types, strict=True):
        n_agents = min(agent_type.n_agents, recipe.agents)
        types.append(table | {"n_agents": n_agents, "weight": agent_type.weight})
    return problem.replace(types=types)


def training_episode_steps(problem: Problem) -> int:
    """The horizon; if that is infinite, a length that covers the steps which weigh most."""
    if problem.finite:
        return problem.steps
    if problem.average:
        return 100
    return int(np.clip(2 / (1 - problem.discount), 20, 100))


def _diverges_without_control(problem: Problem) -> bool:
    """Whether a deviation or the mean-field grows over `UNSTABLE_GROWTH`-fold in an episode."""
    log_growth = np.zeros(2)
    for t in range(problem.stages):
        own = block_diag(*(at(agent_type.A, t) for agent_type in problem.types))
        mean = own + np.vstack([at(agent_type.D, t) for agent_type in problem.types])
        radii = [abs(np.linalg.eigvals(matrix)).max() for matrix in (own, mean)]
        log_growth += np.log(np.maximum(radii, 1.0))
    repeats = training_episode_steps(problem) / problem.stages
    return bool(repeats * log_growth.max() > np.log(UNSTABLE_GROWTH))
