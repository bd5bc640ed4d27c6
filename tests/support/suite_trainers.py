"""Trainers for the suite's tests. Worker processes import them by name."""

import numpy as np

import mfgym
from mfgym.suite.job import SuiteJob
from mfgym.training.sources import import_attribute


def run(trainer, level="Coordination1", budget=3200, seed=0, episodes=100, kind="trainer", **more):
    """One run in this process, with a function, its name or a recipe's name."""

    class Direct(SuiteJob):
        def _trainer(self):
            if kind != "trainer":
                return super()._trainer()
            return trainer if callable(trainer) else import_attribute(trainer)

    return Direct(
        level, mfgym.load(level), kind, str(trainer), seed, None, episodes, budget, **more
    ).outcome()


def play(env, policy, episodes=1, seed=None):
    for episode in range(episodes):
        rows, _ = env.reset(seed=seed if episode == 0 else None)
        for _ in range(env.episode_steps):
            rows = env.step(policy(rows))[0]


def idle(rows):
    return np.zeros((*rows.shape[:-1], rows.shape[-1] // 3))


def scaled_riccati(task, share):
    best = mfgym.RiccatiPolicy(task.name, units="neutral")
    return lambda rows: share * best.predict(rows)[0]


def timid(task, seed):
    """Plays no action for half the budget. The higher the seed, the worse its policy."""
    env = task.vector_env(2, autoreset_mode="Disabled")
    while task.steps_used < task.budget // 2:
        play(env, idle, seed=task.steps_used)
    return scaled_riccati(task, 0.9 - 0.1 * seed)


def fails_on_seed_one(task, seed):
    if seed == 1:
        raise SystemExit("<b>no luck</b>")
    return "riccati"


not_a_function = 3
