"""IPPO, MAPPO and MASAC from BenchMARL as suite trainers. They need the `benchmarl` extra.

mfgym suite --trainer train_scripts.suite_benchmarl:mappo --out card

BenchMARL gives each type of agent networks of its own.
"""

import copy
import tempfile
from functools import partial

import torch
from benchmarl.algorithms import algorithm_config_registry
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models import MlpConfig

from mfgym.suite import Task
from train_scripts.benchmarl_any import CalmTraining

BATCH = 8000  # agent steps between updates, or 40 steps of one team if that is more


class SlowActor(Callback):
    """An actor as fast as its critic follows the critic's first errors to the edge of the box."""

    def on_batch_collected(self, batch: object) -> None:
        done = self.experiment.total_frames / self.experiment.config.max_n_frames
        for optimizers in self.experiment.optimizers.values():
            optimizers["loss_actor"].param_groups[0]["lr"] *= 0.05 * min(done / 0.3, 1)


def settings(task: Task, on_policy: bool) -> ExperimentConfig:
    """BenchMARL counts frames, which are team steps."""
    config, n = ExperimentConfig.get_from_yaml(), task.n_agents
    envs = max(BATCH // (40 * n), 1)
    frames = 40 * envs
    config.max_n_frames = task.budget // (frames * n) * frames
    config.gamma, config.lr = (0.95, 2e-3) if on_policy else (0.9, 5e-3)
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = envs
    config.on_policy_collected_frames_per_batch = frames
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = frames // 4, 6
    config.off_policy_collected_frames_per_batch = frames
    config.off_policy_train_batch_size = max(512 // n, 4)
    config.off_policy_n_optimizer_steps = frames * n // 200
    config.off_policy_memory_size, config.polyak_tau = config.max_n_frames, 0.02
    config.loggers, config.create_json, config.evaluation = [], False, False
    return config


def train(algorithm: str, task: Task, seed: int) -> torch.nn.Module:
    learner, callbacks = algorithm_config_registry[algorithm].get_from_yaml(), [CalmTraining()]
    if learner.on_policy():
        learner.scale_mapping, learner.lmbda = "biased_softplus_0.2", 0.8
    else:
        learner.scale_mapping, learner.alpha_init = "biased_softplus_0.4", 0.01
        callbacks.append(SlowActor())
    network = MlpConfig(
        num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.SiLU
    )
    config = settings(task, learner.on_policy())
    with tempfile.TemporaryDirectory() as config.save_folder:
        experiment = Experiment(
            task=task.benchmarl_task(),
            algorithm_config=learner,
            model_config=network,
            critic_model_config=copy.copy(network),
            seed=seed,
            config=config,
            callbacks=callbacks,
        )
        experiment.run()
    return experiment.policy


ippo, mappo, masac = (partial(train, name) for name in ("ippo", "mappo", "masac"))
