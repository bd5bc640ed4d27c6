"""One file for each learner, which names its subclass of `Learner` as LEARNER."""

from importlib import import_module
from pkgutil import iter_modules

from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.recipes import Recipe
from mfgym.training.learners.learner import FallingRate, Learner, MakeEnv

__all__ = ["FallingRate", "Learner", "learner_for"]


def learner_for(
    problem: Problem,
    recipe: Recipe,
    seed: int,
    make_env: MakeEnv | None = None,
    steps_done: int = 0,
) -> Learner:
    """That of the file which `recipe.learner` names."""
    known = sorted({module.name for module in iter_modules(__path__)} - {"learner"})
    if recipe.learner not in known:
        raise MfgymError(f"learner: expected one of {', '.join(known)}, got {recipe.learner!r}.")
    learner: type[Learner] = import_module(f"{__name__}.{recipe.learner}").LEARNER
    return learner(problem, recipe, seed, make_env, steps_done)
