"""IPPO, MAPPO, MASAC and QMIX from BenchMARL as suite trainers. They need the `benchmarl` extra.

mfgym suite --trainer train_scripts.suite_benchmarl:mappo --out card

BenchMARL gives each type of agent networks of its own.
"""

import copy
import tempfile
from functools import partial
from typing import Any

import torch
from benchmarl.algorithms import AlgorithmConfig, algorithm_config_registry
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models import MlpConfig
from tensordict import TensorDictBase

from mfgym.suite import Task
from train_scripts.benchmarl_any import CalmTraining

BATCH: int = 8000  # agent steps between two updates, or one team's rollout if that is more
ROLLOUT_STEPS: int = 40  # of each team, between two updates
HIDDEN: list[int] = [64, 64]  # the widths of the hidden layers, in the actor and the critic

PPO_GAMMA: float = 0.95
PPO_GAE_LAMBDA: float = 0.8
PPO_LEARNING_RATE: float = 2e-3
PPO_EPOCHS: int = 6  # passes over each batch
PPO_MINIBATCHES: int = 4  # in each epoch
PPO_SCALE_MAPPING: str = "biased_softplus_0.2"  # the action noise begins at 0.2 of the action box

SAC_GAMMA: float = 0.9
SAC_TAU: float = 0.02  # the rate at which the target networks follow
SAC_LEARNING_RATE: float = 5e-3
SAC_ACTOR_RATE_SHARE: float = 0.05  # the actor's learning rate, as a share of that
SAC_ACTOR_WARM_UP: float = 0.3  # the share of training over which the actor's rate rises from 0
SAC_MINIBATCH_SIZE: int = 512  # agent steps, or 4 team steps if that is more
SAC_AGENT_STEPS_PER_UPDATE: int = 200  # for each gradient step
SAC_INITIAL_ALPHA: float = 0.01  # the weight of the entropy bonus
SAC_SCALE_MAPPING: str = "biased_softplus_0.4"

QMIX_AGENT_STEPS_PER_UPDATE: int = 80
QMIX_FINAL_EPSILON: float = 0.3  # the chance of a random action falls from 1 to this
QMIX_EXPLORING_SHARE: float = 0.2  # of training, over which it falls


class SlowActor(Callback):
    """An actor as fast as its critic follows the critic's first errors to the edge of the box.

    It must run after `CalmTraining`, which sets the rate that this scales.
    """

    def on_batch_collected(self, batch: TensorDictBase) -> None:
        progress = self.experiment.total_frames / self.experiment.config.max_n_frames
        share = SAC_ACTOR_RATE_SHARE * min(progress / SAC_ACTOR_WARM_UP, 1)
        for optimizers in self.experiment.optimizers.values():
            for group in optimizers["loss_actor"].param_groups:
                group["lr"] *= share


def settings(task: Task, on_policy: bool) -> ExperimentConfig:
    """BenchMARL counts frames, which are team steps."""
    teams = max(BATCH // (ROLLOUT_STEPS * task.n_agents), 1)
    frames_per_batch = ROLLOUT_STEPS * teams
    agent_steps_per_batch = frames_per_batch * task.n_agents
    batches = task.budget // agent_steps_per_batch

    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = batches * frames_per_batch
    config.gamma = PPO_GAMMA if on_policy else SAC_GAMMA
    config.lr = PPO_LEARNING_RATE if on_policy else SAC_LEARNING_RATE

    config.on_policy_n_envs_per_worker = teams
    config.on_policy_collected_frames_per_batch = frames_per_batch
    config.on_policy_minibatch_size = frames_per_batch // PPO_MINIBATCHES
    config.on_policy_n_minibatch_iters = PPO_EPOCHS

    config.off_policy_n_envs_per_worker = teams
    config.off_policy_collected_frames_per_batch = frames_per_batch
    config.off_policy_train_batch_size = max(SAC_MINIBATCH_SIZE // task.n_agents, 4)
    config.off_policy_n_optimizer_steps = agent_steps_per_batch // SAC_AGENT_STEPS_PER_UPDATE
    config.off_policy_memory_size = config.max_n_frames
    config.polyak_tau = SAC_TAU

    config.loggers = []
    config.create_json = False
    config.evaluation = False
    return config


def run_experiment(
    task: Task,
    seed: int,
    algorithm_config: AlgorithmConfig,
    config: ExperimentConfig,
    callbacks: list[Callback],
    **env_options: Any,
) -> torch.nn.Module:
    network = MlpConfig(
        num_cells=HIDDEN, layer_class=torch.nn.Linear, activation_class=torch.nn.SiLU
    )
    with tempfile.TemporaryDirectory() as folder:
        config.save_folder = folder
        experiment = Experiment(
            task=task.benchmarl_task(**env_options),
            algorithm_config=algorithm_config,
            model_config=network,
            critic_model_config=copy.copy(network),
            seed=seed,
            config=config,
            callbacks=[CalmTraining(), task.benchmarl_callback(), *callbacks],
        )
        experiment.run()
    return experiment.policy


def train(
    algorithm: str,
    task: Task,
    seed: int,
    gamma: float | None = None,
    gae_lambda: float = PPO_GAE_LAMBDA,
) -> torch.nn.Module:
    algorithm_config = algorithm_config_registry[algorithm].get_from_yaml()
    callbacks: list[Callback] = []
    if algorithm_config.on_policy():
        algorithm_config.scale_mapping = PPO_SCALE_MAPPING
        algorithm_config.lmbda = gae_lambda
    else:
        algorithm_config.scale_mapping = SAC_SCALE_MAPPING
        algorithm_config.alpha_init = SAC_INITIAL_ALPHA
        callbacks.append(SlowActor())
    config = settings(task, algorithm_config.on_policy())
    if gamma is not None:
        config.gamma = gamma
    return run_experiment(task, seed, algorithm_config, config, callbacks)


def qmix(task: Task, seed: int, gamma: float = SAC_GAMMA) -> torch.nn.Module:
    """It has MASAC's batches and rates, more updates, and 21 action levels."""
    algorithm_config = algorithm_config_registry["qmix"].get_from_yaml()
    algorithm_config.loss_function = "smooth_l1"
    config = settings(task, on_policy=False)
    config.gamma = gamma
    config.exploration_eps_init = 1.0
    config.exploration_eps_end = QMIX_FINAL_EPSILON
    config.exploration_anneal_frames = round(QMIX_EXPLORING_SHARE * config.max_n_frames)
    agent_steps_per_batch = config.off_policy_collected_frames_per_batch * task.n_agents
    config.off_policy_n_optimizer_steps = agent_steps_per_batch // QMIX_AGENT_STEPS_PER_UPDATE
    task.declare_averaging()
    return run_experiment(task, seed, algorithm_config, config, [], bounded_state=True)


ippo = partial(train, "ippo")
mappo = partial(train, "mappo")
masac = partial(train, "masac")
