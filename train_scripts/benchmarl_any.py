"""Any BenchMARL algorithm, from a task's name to its verdict. It needs the `benchmarl` extra.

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

import mfgym
from mfgym.integrations.benchmarl import MeanFieldTask, RegretCallback


class CalmTraining(Callback):
    """Begins near no action, and lowers the learning rate so that the last policy is not noisy.

    A random network's constant push builds up in the state, and the first costs then drown all
    later ones in a critic's squared error.
    """

    def on_setup(self) -> None:
        for model in self.experiment.policy.modules():
            if isinstance(model, Model):
                for last_layer in [*model.parameters()][-2:]:
                    last_layer.data.mul_(0.01)

    def on_batch_collected(self, batch: object) -> None:
        config = self.experiment.config
        left = max(1 - self.experiment.total_frames / config.max_n_frames, 0.02)
        for optimizers in self.experiment.optimizers.values():
            for optimizer in optimizers.values():
                optimizer.param_groups[0]["lr"] = config.lr * left


def settings(on_policy: bool, steps: int | None, out: str) -> ExperimentConfig:
    """BenchMARL's defaults are for millions of steps. These are for a minute or two."""
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = steps or (120_000 if on_policy else 12_000)  # team steps
    config.gamma, config.lr = 0.9, 1e-3 if on_policy else 3e-3
    config.on_policy_n_envs_per_worker = 40
    config.on_policy_collected_frames_per_batch = 2000
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 500, 8
    config.off_policy_n_envs_per_worker = 10
    config.off_policy_collected_frames_per_batch = 500
    config.off_policy_train_batch_size, config.off_policy_n_optimizer_steps = 128, 200
    config.off_policy_memory_size, config.polyak_tau = config.max_n_frames, 0.02
    config.exploration_eps_init, config.exploration_eps_end = 0.3, 0.05
    # Logs stay on this machine, and the callback's exact regret replaces the evaluation.
    config.loggers, config.create_json, config.evaluation = ["csv"], False, False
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
    learner = algorithm_config_registry[algorithm].get_from_yaml()
    if hasattr(learner, "scale_mapping"):
        learner.scale_mapping = (
            "biased_softplus_0.2"  # the first exploration, as a share of the box
        )
    if hasattr(learner, "alpha_init"):
        learner.alpha_init = 0.01  # SAC's entropy bonus starts below the rewards, not far above
    critic = MlpConfig(
        num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.SiLU
    )
    actor = critic
    if gru:
        actor = GruConfig.get_from_yaml()
        actor.hidden_size, actor.mlp_num_cells = 32, [64]
    experiment = Experiment(
        task=MeanFieldTask(problem),  # neutral units and scaled rewards; 21 levels if discrete
        algorithm_config=learner,
        model_config=actor,
        critic_model_config=copy.copy(critic),
        seed=seed,
        config=settings(learner.on_policy(), steps, out),
        callbacks=[CalmTraining(), RegretCallback(every=5)],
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
