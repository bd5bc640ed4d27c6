"""mfgym for other libraries, and for the codebases EPyMARL, MAPPO and HARL.

TorchRL, BenchMARL, JAX and JaxMARL are extras, each imported only when it is used.
"""

from typing import TYPE_CHECKING, Any

from mfgym.errors import require_extra
from mfgym.integrations.mappo import ShareEnv
from mfgym.problem import ProblemLike

if TYPE_CHECKING:
    from mfgym.integrations.jax.env import JaxEnv
    from mfgym.integrations.torchrl import TorchRLEnv


def torchrl_env(
    problem: ProblemLike | None = None, num_envs: int = 1, **options: Any
) -> "TorchRLEnv":
    """A batched TorchRL env, with a group of agents for each type.

    problem:  a Problem, a task's name, a file or a dict.
    num_envs: how many teams step together.
    options:  those of `mfgym.parallel_env`, and `seed`, `device` and `joint_levels`.

    Returns an `EnvBase` whose (type, "observation") is (num_envs, the type's agents, row_size).

    >>> env = mfgym.torchrl_env("Coupled", 20, units="neutral", reward_scale="auto", seed=0)
    >>> env.rollout(5)["next", "agent", "reward"].shape
    torch.Size([20, 5, 30, 1])
    """
    require_extra("torchrl", "torchrl")
    from mfgym.integrations.torchrl import TorchRLEnv

    return TorchRLEnv(problem, num_envs, **options)


def jax_env(problem: ProblemLike | None = None, **options: Any) -> "JaxEnv":
    """One team as pure JAX functions, to which `jit`, `vmap` and `grad` apply.

    problem: a Problem, a task's name, a file or a dict.
    options: problem keys and env options. It refuses one that it lacks, such as `kalman`.

    Returns an env with `reset` and `step`. Observations are (n, row_size), and actions (n, du).

    >>> import jax
    >>> env = mfgym.jax_env("Coupled", units="neutral", reward_scale="auto")
    >>> obs, state = env.reset(jax.random.key(0))
    >>> obs, state, reward, done, info = env.step(jax.random.key(1), state, -0.1 * obs[:, :1])
    >>> obs.shape, reward.shape
    ((30, 3), ())
    """
    require_extra("jax", "jax")
    from mfgym.integrations.jax.env import JaxEnv

    return JaxEnv(problem, **options)


def share_env(problem: ProblemLike | None = None, **options: Any) -> ShareEnv:
    """One team, as MAPPO's own code and HARL step it.

    problem: a Problem, a task's name, a file or a dict.
    options: those of `mfgym.parallel_env`. By default it has neutral units and scaled rewards,
             and tracks regret.

    Returns an env whose `reset` gives three values, and whose `step` gives six.

    >>> env = mfgym.share_env("Credit1", action_levels=21)
    >>> env.seed(0)
    >>> observations, shared, available = env.reset()
    >>> observations.shape, shared.shape, available.shape
    ((16, 3), (16, 48), (16, 21))
    """
    return ShareEnv(problem, **options)
