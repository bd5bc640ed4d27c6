"""Registration with Gymnasium, and the factory of PettingZoo envs."""

from typing import TYPE_CHECKING, Any

import gymnasium

from mfgym.errors import require_extra
from mfgym.problem import TASKS, ProblemLike

if TYPE_CHECKING:
    from mfgym.envs.parallel import MeanFieldParallelEnv

GENERAL = "MeanFieldLQG"
TUPLE_NAMESPACE = "mfgym-tuple"


def register_envs() -> None:
    """Register every task, and the general mfgym/MeanFieldLQG-v0. Importing mfgym does this."""
    for name in (*TASKS, GENERAL):
        register_env(name)


def register_env(name: str) -> None:
    """Register mfgym/<name>-v0 for the problem of that name, and mfgym-tuple/<name>-v0."""
    if f"mfgym/{name}-v0" in gymnasium.registry:
        return
    keywords = {} if name == GENERAL else {"problem": name}
    gymnasium.register(
        f"mfgym/{name}-v0",
        entry_point="mfgym.envs:MeanFieldEnv",
        vector_entry_point="mfgym.envs:MeanFieldVectorEnv",
        kwargs=dict(keywords),
        # The env's own error for a step before reset names the fix, in every interface.
        order_enforce=False,
    )
    gymnasium.register(
        f"{TUPLE_NAMESPACE}/{name}-v0",
        entry_point="mfgym.integrations.epymarl:TupleEnv",
        kwargs=dict(keywords),
        order_enforce=False,
        disable_env_checker=True,  # which expects a single reward
    )


def parallel_env(problem: ProblemLike | None = None, **options: Any) -> "MeanFieldParallelEnv":
    """A PettingZoo env, with an observation (row_size,) and an action (du,) for each agent.

    problem: a Problem, a task's name, a file or a dict.
    options: problem keys, `render_mode`, `bounded_state`, and the options of `mfgym.envs.Batch`.

    Returns a `ParallelEnv`.

    >>> env = mfgym.parallel_env("Coupled", n_agents=4, reward="local")
    >>> observations, infos = env.reset(seed=0)
    >>> observations["agent_3"].shape
    (3,)
    """
    require_extra("pettingzoo", "pettingzoo")
    from mfgym.envs.parallel import MeanFieldParallelEnv

    return MeanFieldParallelEnv(problem, **options)
