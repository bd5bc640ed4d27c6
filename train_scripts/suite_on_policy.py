"""MAPPO's own code (on-policy), or a fork's, as a trainer for `mfgym check` and `mfgym suite`.

    PYTHONPATH=on-policy mfgym suite --trainer train_scripts.suite_on_policy:mappo --out card

It needs your own clone, in which nothing is changed. Weights & Biases stays off, and the logs go
to a temporary folder. The runner for six-value envs is SMAC's, which takes only discrete actions.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onpolicy.config import get_config
from onpolicy.envs.env_wrappers import ShareDummyVecEnv
from onpolicy.runner.shared.smac_runner import SMACRunner

import mfgym
from mfgym.suite import Task

PARALLEL_AGENTS = 40  # rounded down to whole teams, and at least one team
# Its own settings are made for millions of team steps. These are laid over them.
SETTINGS = {
    "use_feature_normalization": False,  # a layer norm would erase an observation's size
    "use_proper_time_limits": True,
    "use_recurrent_policy": False,
    "episode_length": 40,  # the steps of each team between two updates
    "lr": 0.002,
    "critic_lr": 0.002,
    "use_linear_lr_decay": True,
    "ppo_epoch": 5,
    "num_mini_batch": 4,
    "entropy_coef": 0.0,
    "use_ReLU": False,
    "use_wandb": False,
    "env_name": "mfgym",
    "log_interval": 10**9,
    "save_interval": 10**9,
}


class GreedyPolicy(mfgym.Policy):
    """Each agent's likeliest action."""

    def __init__(self, runner: Any, levels: int) -> None:
        self.actor = runner.policy.actor
        self.memory_shape = runner.recurrent_N, runner.hidden_size
        actions = runner.envs.action_space[0].n
        self.grid = [levels] * round(np.log(actions) / np.log(levels))

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], Any]:
        agents = len(observation)
        memory = torch.zeros(agents, *self.memory_shape) if state is None else state
        chosen, _, memory = self.actor(observation, memory, torch.ones(agents, 1), None, True)
        return np.stack(np.unravel_index(chosen[:, 0].numpy(), self.grid), axis=-1), memory


def mappo(
    task: Task,
    seed: int,
    gamma: float = 0.9,
    gae_lambda: float = 0.8,
    action_levels: int = 21,
    **changes: Any,
) -> GreedyPolicy:
    """`changes` replace the settings of its config.py."""
    args = get_config().parse_args([])
    if unknown := changes.keys() - vars(args).keys():
        raise mfgym.MfgymError(f"{min(unknown)}: on-policy has no such setting.")
    args.n_rollout_threads = max(PARALLEL_AGENTS // task.n_agents, 1)
    args.num_env_steps = task.budget // task.n_agents
    args.gamma, args.gae_lambda, args.map_name = gamma, gae_lambda, task.name
    vars(args).update(SETTINGS | changes)

    def make_env() -> Any:
        return task.share_env(action_levels=action_levels)

    envs = ShareDummyVecEnv([make_env] * args.n_rollout_threads)
    for rank, env in enumerate(envs.envs):
        env.seed(seed + 1000 * rank)

    class Runner(SMACRunner):
        def train(self) -> Any:
            losses = super().train()
            task.checkpoint(GreedyPolicy(self, action_levels))
            return losses

    np.random.seed(seed)
    torch.manual_seed(seed)
    with tempfile.TemporaryDirectory() as folder:
        config = {"all_args": args, "envs": envs, "eval_envs": None, "run_dir": Path(folder)}
        runner = Runner(config | {"num_agents": task.n_agents, "device": torch.device("cpu")})
        task.checkpoint(GreedyPolicy(runner, action_levels))
        runner.run()
        runner.writter.close()
    return GreedyPolicy(runner, action_levels)
