"""mfgym for TorchRL, BenchMARL, JAX and JaxMARL. Each is an extra, imported only when used."""

from typing import TYPE_CHECKING, Any

from mfgym.errors import require_extra
from mfgym.problem import ProblemLike

if TYPE_CHECKING:
    from mfgym.integrations.jax.env import JaxEnv
    from mfgym.integrations.torchrl import TorchRLEnv


def torchrl_env(
    problem: ProblemLike | None = None, num_envs: int = 1, **options: Any
) -> "TorchRLEnv":
    """A TorchRL env of batch size (num_envs,), with a group of agents for each type.

    `options` are those of `mfgym.parallel_env`, and `seed` and `device`. Example:

        env = mfgym.torchrl_env("Coupled", 20, units="neutral", reward_scale="auto", seed=0)
        env.rollout(50)["next", "agent", "reward"]  # (20, 50, 30, 1)
    """
    require_extra("torchrl", "torchrl")
    from mfgym.integrations.torchrl import TorchRLEnv

    return TorchRLEnv(problem, num_envs, **options)


def jax_env(problem: ProblemLike | None = None, **options: Any) -> "JaxEnv":
    """One team as pure JAX functions, to which `jit`, `vmap` and `grad` apply.

    `options` are problem keys, and the env options units, reward, reward_scale, track_regret,
    history, episode_steps, scaled_for and dtype. Any other is refused. Example:

        env = mfgym.jax_env("Coupled", units="neutral", reward_scale="auto")
        rows, state = env.reset(jax.random.key(0))  # rows is (n, row_size)
        rows, state, reward, done, info = env.step(jax.random.key(1), state, -0.1 * rows[:, :1])
    """
    require_extra("jax", "jax")
    from mfgym.integrations.jax.env import JaxEnv

    return JaxEnv(problem, **options)
