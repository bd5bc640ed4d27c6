"""The rules that every learner in the suite is held to."""

from mfgym.envs.batch import usual_steps
from mfgym.problem import Problem

BUDGET = 500_000  # agent steps
# Libraries round their steps up to whole rollouts, so envs go on for this share beyond the budget.
ALLOWANCE = 0.05
UNITS = "neutral"
SOLVED = 0.05  # the median regret, as a share of the optimal cost, up to which a level is solved
MOST_ROUNDING = 0.10  # a grid of actions whose rounding alone costs more solves nothing
SCORING_SEED = 0
CURVE_POINTS = 20
CHECKPOINT_STEPS = 16_000  # agent steps, which are all the scoring episodes of most levels
FEWEST_CHECKPOINT_EPISODES = 4
DECLARED = "its steps in the JAX env were declared by the learner, and not counted"
# A run's notes on how it met a level on which each agent has its own reward.
TEAM_REWARD = "it was paid the mean of the agents' own rewards, and so had no conflict to resolve"
AVERAGED = "it trains on the mean of the agents' own rewards, and so has no conflict to resolve"


def scoring_episodes(problem: Problem) -> int:
    """A very large team's regret hardly varies between episodes, and each one is expensive."""
    return 100 if problem.n_agents <= 128 else 20


def checkpoint_episodes(problem: Problem) -> int:
    """How many of the scoring episodes a checkpoint plays."""
    affordable = CHECKPOINT_STEPS // (problem.n_agents * usual_steps(problem))
    return min(max(affordable, FEWEST_CHECKPOINT_EPISODES), scoring_episodes(problem))
