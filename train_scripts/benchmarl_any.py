"""Any BenchMARL algorithm, from a task's name to its score. It needs the `benchmarl` extra.

python train_scripts/benchmarl_any.py mappo Coupled --agents 4
"""

import argparse
import copy
from pathlib import Path

import torch
from benchmarl.algorithms import algorithm_config_registry
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.experiment.callback import Callback
from benchmarl.models import GruConfig, MlpConfig, Model
from tensordict import TensorDictBase

import mfgym
from mfgym.integrations.benchmarl import MeanFieldTask, RegretCallback

ON_POLICY_STEPS: int = 120_000  # team steps, which BenchMARL calls frames
OFF_POLICY_STEPS: int = 12_000
ON_POLICY_LEARNING_RATE: float = 1e-3
OFF_POLICY_LEARNING_RATE: float = 3e-3
FINAL_RATE_SHARE: float = 0.02  # the learning rate falls linearly, down to this share of itself
GAMMA: float = 0.9
HIDDEN: list[int] = [64, 64]  # the widths of the hidden layers, in the actor and the critic
SCALE_MAPPING: str = "biased_softplus_0.2"  # the action noise begins at 0.2 of the action box
INITIAL_ALPHA: float = 0.01  # SAC's entropy bonus begins below the rewards, not far above
SCORE_EVERY: int = 5  # batches between two points of the learning curve


class CalmTraining(Callback):
    """Begins near no action, and lowers the learning rate so that the last policy is not noisy.

    A random network's constant push builds up in the state, and the first costs then drown all
    later ones in a critic's squared error.
    """

    def on_setup(self) -> None:
        for model in self.experiment.policy.modules():
            if isinstance(model, Model):
                *_, output_weights, output_bias = model.parameters()
                output_weights.data.mul_(0.01)
                output_bias.data.mul_(0.01)

    def on_batch_collected(self, batch: TensorDictBase) -> None:
        config = self.experiment.config
        progress = self.experiment.total_frames / config.max_n_frames
        learning_rate = config.lr * max(1 - progress, FINAL_RATE_SHARE)
        for optimizers in self.experiment.optimizers.values():
            for optimizer in optimizers.values():
                for group in optimizer.param_groups:
                    group["lr"] = learning_rate


def settings(on_policy: bool, steps: int | None, out: str) -> ExperimentConfig:
    """BenchMARL's defaults are for millions of steps. These are for a minute or two."""
    config = ExperimentConfig.get_from_yaml()
    config.gamma = GAMMA
    if on_policy:
        config.max_n_frames = steps or ON_POLICY_STEPS
        config.lr = ON_POLICY_LEARNING_RATE
    else:
        config.max_n_frames = steps or OFF_POLICY_STEPS
        config.lr = OFF_POLICY_LEARNING_RATE

    config.on_policy_n_envs_per_worker = 40
    config.on_policy_collected_frames_per_batch = 2000
    config.on_policy_minibatch_size = 500
    config.on_policy_n_minibatch_iters = 8

    config.off_policy_n_envs_per_worker = 10
    config.off_policy_collected_frames_per_batch = 500
    config.off_policy_train_batch_size = 128
    config.off_policy_n_optimizer_steps = 200
    config.off_policy_memory_size = config.max_n_frames
    config.polyak_tau = 0.02
    config.exploration_eps_init = 0.3
    config.exploration_eps_end = 0.05

    # Logs go to local files only, and the callback's exact regret replaces the evaluation.
    config.loggers = ["csv"]
    config.create_json = False
    config.evaluation = False
    Path(out).mkdir(parents=True, exist_ok=True)
    config.save_folder = out
    return config


def main(
    algorithm: str = "mappo",
    task: str = "Coupled",
    agents: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    gru: bool = False,
    out: str = "runs/benchmarl",
) -> mfgym.Score:
    torch.set_num_threads(1)  # networks this small gain nothing from more
    problem = mfgym.load(task) if agents is None else mfgym.load(task, n_agents=agents)

    algorithm_config = algorithm_config_registry[algorithm].get_from_yaml()
    if hasattr(algorithm_config, "scale_mapping"):
        algorithm_config.scale_mapping = SCALE_MAPPING
    if hasattr(algorithm_config, "alpha_init"):
        algorithm_config.alpha_init = INITIAL_ALPHA

    critic = MlpConfig(
        num_cells=HIDDEN, layer_class=torch.nn.Linear, activation_class=torch.nn.SiLU
    )
    if gru:
        actor = GruConfig.get_from_yaml()
        actor.hidden_size = 32
        actor.mlp_num_cells = [64]
    else:
        actor = copy.copy(critic)

    experiment = Experiment(
        # Neutral units and scaled rewards, and 21 levels if the algorithm needs discrete actions.
        task=MeanFieldTask(problem, bounded_state=algorithm == "qmix"),
        algorithm_config=algorithm_config,
        model_config=actor,
        critic_model_config=critic,
        seed=seed,
        config=settings(algorithm_config.on_policy(), steps, out),
        callbacks=[CalmTraining(), RegretCallback(every=SCORE_EVERY)],
    )
    experiment.run()
    return mfgym.score(experiment.policy, problem)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=sorted(algorithm_config_registry))
    parser.add_argument("task", help="a task's name or a problem file")
    parser.add_argument("--agents", type=int, help="default: the task's")
    parser.add_argument("--steps", type=int, help="team steps")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gru", action="store_true", help="give the agents memory")
    parser.add_argument("--out", default="runs/benchmarl", help="the folder for the logs")
    print(main(**vars(parser.parse_args())))
