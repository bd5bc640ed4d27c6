"""HARL's on-policy algorithms, or a fork's, as trainers for `mfgym check` and `mfgym suite`.

    PYTHONPATH=HARL mfgym suite --trainer train_scripts.suite_harl:happo --out card

It needs your own clone of HARL, in which nothing is changed. Its logs go to a temporary folder.
"""

import tempfile
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from harl.envs.env_wrappers import ShareDummyVecEnv
from harl.runners import RUNNER_REGISTRY, on_policy_base_runner
from harl.utils.configs_tools import get_defaults_yaml_args, update_args
from numpy.typing import NDArray

import mfgym
from mfgym.suite import Task

PARALLEL_AGENTS = 40  # rounded down to whole teams, and at least one team
# HARL's own settings are made for millions of team steps. These are laid over them.
SETTINGS = {
    "use_feature_normalization": False,  # a layer norm would erase an observation's size
    "hidden_sizes": [64, 64],
    "episode_length": 40,  # the steps of each team between two updates
    "lr": 0.002,
    "critic_lr": 0.002,
    "use_linear_lr_decay": True,
    "entropy_coef": 0.0,
    "std_y_coef": 0.25,
    "cuda": False,
    "torch_threads": 1,
    "use_eval": False,
    "log_interval": 10**9,
    "eval_interval": 10**9,
}


class GreedyPolicy(mfgym.Policy):
    """Each agent's own network, without its noise."""

    acts_for = "team"

    def __init__(self, runner: Any) -> None:
        self.actors = [agent.actor for agent in runner.actor]
        self.memory_shape = runner.recurrent_n, runner.rnn_hidden_size

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.float32], Any]:
        teams, agents = len(observation), len(self.actors)
        observations = observation.reshape(teams, agents, -1)
        memories = [torch.zeros(teams, *self.memory_shape)] * agents if state is None else state
        masks = torch.ones(teams, 1)
        results = [
            actor(observations[:, agent], memories[agent], masks, deterministic=True)
            for agent, actor in enumerate(self.actors)
        ]
        actions, _, memories = zip(*results, strict=True)
        return torch.stack(actions, dim=1).numpy(), memories


def train(
    algorithm: str,
    task: Task,
    seed: int,
    gamma: float = 0.9,
    gae_lambda: float = 0.8,
    **changes: Any,
) -> GreedyPolicy:
    """`algorithm` names a file of HARL's configs/algos_cfgs, and `changes` replace its settings."""
    # Any env's name does, since that only chooses a logger.
    args = {"algo": algorithm, "env": "gym", "exp_name": "mfgym"}
    algo_args, env_args = get_defaults_yaml_args(algorithm, "gym")
    if unknown := changes.keys() - {key for section in algo_args.values() for key in section}:
        raise mfgym.MfgymError(f"{min(unknown)}: HARL's {algorithm} has no such setting.")

    def make_envs(name: str, seed: int, teams: int, env_args: Any) -> ShareDummyVecEnv:
        envs = ShareDummyVecEnv([task.share_env] * teams)
        for rank, env in enumerate(envs.envs):
            env.seed(seed + 1000 * rank)
        return envs

    class Runner(RUNNER_REGISTRY[algorithm]):  # type: ignore[misc, valid-type]
        def after_update(self) -> None:
            super().after_update()
            task.checkpoint(GreedyPolicy(self))

    with tempfile.TemporaryDirectory() as folder:
        given = {"seed": seed, "gamma": gamma, "gae_lambda": gae_lambda, "log_dir": folder}
        given["n_rollout_threads"] = max(PARALLEL_AGENTS // task.n_agents, 1)
        given["num_env_steps"] = task.budget // task.n_agents
        update_args(SETTINGS | given | changes, algo_args)
        with patch.object(on_policy_base_runner, "make_train_env", make_envs):
            runner = Runner(args, algo_args, env_args)
        task.checkpoint(GreedyPolicy(runner))
        runner.run()
        runner.close()
    return GreedyPolicy(runner)


happo = partial(train, "happo")
