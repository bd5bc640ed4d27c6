"""SAC from Stable-Baselines3, with one network for all agents, as a suite trainer.

mfgym suite --trainer train_scripts.suite_sac:train --out card
"""

import torch
from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule
from torch.optim import Optimizer

from mfgym.suite import Task

AGENT_STEPS_PER_UPDATE: int = 128  # for each gradient step
HIDDEN: list[int] = [64, 64]  # the widths of the hidden layers, in the actor and the critics
GAMMA: float = 0.9
TAU: float = 0.02  # the rate at which the target networks follow
LEARNING_RATE: float = 5e-3  # it falls linearly to 0
ACTOR_RATE_SHARE: float = 0.1  # the actor's learning rate, as a share of that
ENTROPY_COEFFICIENT: str = "auto_0.01"  # it is learned, and begins at 0.01
INITIAL_LOG_STD: float = -1.0  # the action noise begins at about a third of the action box


class SlowActorSAC(SAC):
    """An actor as fast as its critic follows the critic's first errors to the edge of the box."""

    def _update_learning_rate(self, optimizers: list[Optimizer] | Optimizer) -> None:
        super()._update_learning_rate(optimizers)
        for group in self.actor.optimizer.param_groups:
            group["lr"] *= ACTOR_RATE_SHARE


def start_near(layer: torch.nn.Module, output: float) -> None:
    """Make a linear layer give about `output`, whatever its input."""
    assert isinstance(layer, torch.nn.Linear)
    with torch.no_grad():
        layer.weight.mul_(0.01)
        layer.bias.fill_(output)


def train(task: Task, seed: int, gamma: float = GAMMA) -> SAC:
    teams = max(AGENT_STEPS_PER_UPDATE // task.n_agents, 1)
    env = task.agent_vec_env(teams)
    model = SlowActorSAC(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(LEARNING_RATE, end=0.0, end_fraction=1.0),
        buffer_size=task.budget,
        learning_starts=0,
        gradient_steps=env.num_envs // AGENT_STEPS_PER_UPDATE,
        gamma=gamma,
        tau=TAU,
        ent_coef=ENTROPY_COEFFICIENT,
        policy_kwargs={"net_arch": HIDDEN, "activation_fn": torch.nn.SiLU},
        seed=seed,
    )
    assert isinstance(model.actor.log_std, torch.nn.Module)  # it is a parameter only with gSDE
    start_near(model.actor.mu, 0.0)
    start_near(model.actor.log_std, INITIAL_LOG_STD)
    env_steps = task.budget // env.num_envs
    return model.learn(env_steps * env.num_envs, callback=task.sb3_callback())
