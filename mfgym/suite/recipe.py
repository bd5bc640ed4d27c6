"""mfgym's own recipes as trainers for the suite."""

from dataclasses import replace
from typing import Any

from mfgym.suite.account import BudgetSpent
from mfgym.suite.protocol import UNITS
from mfgym.suite.task import Task
from mfgym.training import TrainedPolicy, default_algo
from mfgym.training.algorithms import learner_for
from mfgym.training.callbacks import AfterUpdates
from mfgym.training.recipes import recipe_for, training_problem
from mfgym.training.vec_envs import PopulationVecEnv


def train_recipe(algo: str, task: Task, seed: int) -> TrainedPolicy:
    """The recipe in neutral units, cut to the budget. The task notes what help it takes."""
    level = task._level
    problem = level.problem
    recipe = recipe_for(default_algo(task.model()) if algo == "default" else algo, problem)
    per_agent = recipe.acts_for == "agent"
    if per_agent and recipe.reward == "team":
        recipe = replace(recipe, reward=level.reward)
    team = training_problem(problem, recipe)
    rollout = recipe.populations * task.episode_steps
    steps = max(task.budget // team.n_agents // rollout, 1) * rollout
    recipe = replace(recipe, units=UNITS, steps=steps)

    def make_env(problem: Any, **options: Any) -> PopulationVecEnv:
        if team.n_agents != task.n_agents:
            options["n_agents"] = team.n_agents
        make = task.agent_vec_env if per_agent else task.team_vec_env
        return make(**options, reward_scale=1.0)

    learner = learner_for(problem, recipe, seed, make_env)
    policy = TrainedPolicy(learner.model, problem, recipe.acts_for, recipe.history, UNITS)
    try:
        learner.learn([AfterUpdates(lambda model: task.checkpoint(policy))])
    except BudgetSpent:  # a large team's first rollout can pass the budget
        pass
    return policy
