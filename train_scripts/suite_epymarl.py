"""EPyMARL's algorithms, or a fork's, as trainers for `mfgym check` and `mfgym suite`.

    PYTHONPATH=epymarl/src mfgym suite --trainer train_scripts.suite_epymarl:qmix --out card

It needs your own clone of EPyMARL, in which nothing is changed. Sacred and the loggers stay off.
"""

import copy
import logging
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import learners
import numpy as np
import run as epymarl
import torch
import yaml
from components.episode_buffer import EpisodeBatch
from numpy.typing import NDArray
from utils.logging import Logger

import mfgym
from mfgym.suite import Task

CONFIGS = Path(epymarl.__file__).parent / "config"
# EPyMARL's own settings are made for millions of team steps. These are laid over them.
Q_LEARNING = {
    "gamma": 0.9,
    "lr": 0.002,
    "target_update_interval_or_tau": 0.03,
    "buffer_size": 1500,
    "batch_size": 16,
    "standardise_rewards": False,  # the task's are scaled already
    "obs_agent_id": False,
}
POLICY_GRADIENT = {"gamma": 0.9, "lr": 0.002, "hidden_dim": 64, "use_rnn": False}
EXPLORING_SHARE = 0.2  # of training, over which epsilon falls

# Newer versions of torch say this of EPyMARL's buffer, hundreds of times in a run.
warnings.filterwarnings("ignore", "Using a non-tuple sequence", UserWarning)


class GreedyPolicy(mfgym.Policy):
    """Each agent's best or likeliest action. It acts for the team, as agents may have ids."""

    acts_for = "team"

    def __init__(self, mac: Any, scheme: dict[str, Any], args: Any, levels: int) -> None:
        self.mac, self.args, self.levels = mac, args, levels
        self.scheme = {key: scheme[key] for key in ("obs", "avail_actions", "actions_onehot")}

    @torch.no_grad()
    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], Any]:
        teams, agents, actions = len(observation), self.args.n_agents, self.args.n_actions
        mac = copy.copy(self.mac)  # which shares the network, but not the memory
        batch = EpisodeBatch(dict(self.scheme), {"agents": agents}, teams, max_seq_length=2)
        if state is None:
            t = 0
            mac.init_hidden(teams)
        else:
            t = 1
            mac.hidden_states, last_actions = state
            batch["actions_onehot"][:, 0] = torch.nn.functional.one_hot(last_actions, actions)
        batch["obs"][:, t] = torch.as_tensor(observation).view(teams, agents, -1)
        batch["avail_actions"][:, t] = 1
        chosen = mac.forward(batch, t, test_mode=True).argmax(dim=-1)
        grid = [self.levels] * round(np.log(actions) / np.log(self.levels))
        levels = np.stack(np.unravel_index(chosen.numpy(), grid), axis=-1)
        return levels, (mac.hidden_states, chosen)


def settings(algorithm: str, task: Task, changes: dict[str, Any]) -> SimpleNamespace:
    """EPyMARL counts team steps."""
    config: dict[str, Any] = {}
    for name in ("default", "envs/gymma", f"algs/{algorithm}"):
        config |= yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    if unknown := changes.keys() - config.keys():
        raise mfgym.MfgymError(f"{min(unknown)}: EPyMARL's {algorithm} has no such setting.")
    team_steps = task.budget // task.n_agents
    config |= Q_LEARNING if config["agent_output_type"] == "q" else POLICY_GRADIENT
    config |= {"epsilon_anneal_time": EXPLORING_SHARE * team_steps, **changes}
    # It plays one round of episodes as a test, and one beyond t_max. Both count.
    teams = config["batch_size_run"]
    config["t_max"] = max(team_steps - 2 * teams * task.episode_steps, 1)
    config |= {"test_nepisode": teams, "test_interval": team_steps, "log_interval": np.inf}
    return SimpleNamespace(**config | {"use_cuda": False, "device": "cpu"})


def train(
    algorithm: str,
    task: Task,
    seed: int,
    gamma: float | None = None,
    action_levels: int = 21,
    **changes: Any,
) -> GreedyPolicy:
    """`algorithm` names a file of EPyMARL's config/algs, and `changes` replace its settings."""
    args = settings(algorithm, task, changes if gamma is None else changes | {"gamma": gamma})
    has_mixer = getattr(args, "mixer", None) not in (None, "vdn")
    env_args = task.epymarl_env_args(action_levels=action_levels, bounded_observations=has_mixer)
    args.env_args = env_args | {"seed": seed}
    if args.common_reward:
        task.declare_averaging()
    policies = []

    class Learner(learners.REGISTRY[args.learner]):  # type: ignore[misc, name-defined]
        """EPyMARL returns nothing, so the policy is taken from its learner."""

        def __init__(self, mac: Any, scheme: dict[str, Any], *others: Any) -> None:
            super().__init__(mac, scheme, *others)
            policies.append(GreedyPolicy(mac, scheme, args, action_levels))
            task.checkpoint(policies[0])

        def train(self, *arguments: Any) -> None:
            super().train(*arguments)
            task.checkpoint(policies[0])

    args.learner = "mfgym"
    learners.REGISTRY[args.learner] = Learner
    np.random.seed(seed)
    torch.manual_seed(seed)
    epymarl.run_sequential(args, Logger(logging.getLogger(__name__)))
    return policies[0]


qmix = partial(train, "qmix")
mappo = partial(train, "mappo")
