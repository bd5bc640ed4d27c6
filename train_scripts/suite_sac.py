"""SAC from Stable-Baselines3, with one network for all agents, as a suite trainer.

mfgym suite --trainer train_scripts.suite_sac:train --out card
"""

import torch
from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule

from mfgym.suite import Task

SLOTS = 128  # agent steps for each gradient step


class SlowActorSAC(SAC):
    """An actor as fast as its critic follows the critic's first errors to the edge of the box."""

    def _update_learning_rate(self, optimizers) -> None:
        super()._update_learning_rate(optimizers)
        self.actor.optimizer.param_groups[0]["lr"] *= 0.1


def train(task: Task, seed: int) -> SAC:
    env = task.agent_vec_env(max(SLOTS // task.n_agents, 1))
    model = SlowActorSAC(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(5e-3, 0.0, 1.0),
        buffer_size=task.budget,
        learning_starts=0,
        gradient_steps=env.num_envs // SLOTS,
        gamma=0.9,
        tau=0.02,
        ent_coef="auto_0.01",
        policy_kwargs={"net_arch": [64, 64], "activation_fn": torch.nn.SiLU},
        seed=seed,
    )
    with torch.no_grad():  # begin near no action, and explore a third of the box
        for head, bias in ((model.actor.mu, 0.0), (model.actor.log_std, -1.0)):
            head.weight.mul_(0.01)
            head.bias.fill_(bias)
    return model.learn(task.budget // env.num_envs * env.num_envs)
