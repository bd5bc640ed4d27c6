"""mfgym for TorchRL and BenchMARL. Each is an extra, and is imported only when it is used."""

from typing import TYPE_CHECKING, Any

from mfgym.errors import require_extra
from mfgym.problem import ProblemLike

if TYPE_CHECKING:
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
