"""Real BenchMARL runs. It needs an older TorchRL, so `make test-benchmarl` runs these."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest
import suite_trainers
from places import ROOT, TESTS

pytest.importorskip("benchmarl")

import torch  # noqa: E402
from benchmarl.algorithms import IppoConfig  # noqa: E402
from benchmarl.experiment import Callback, Experiment  # noqa: E402
from benchmarl.models import MlpConfig  # noqa: E402
from torchrl.envs.utils import ExplorationType, set_exploration_type  # noqa: E402

import mfgym  # noqa: E402
from mfgym.integrations.benchmarl import MeanFieldTask, RegretCallback  # noqa: E402
from mfgym.scoring.episodes import episode_seed  # noqa: E402
from mfgym.suite.job import STOPPED  # noqa: E402

sys.path.append(str(ROOT / "train_scripts"))
import benchmarl_any as script  # noqa: E402


def test_mappo_from_the_script_comes_near_the_optimum_and_logs_its_regret(tmp_path):
    result = script.main("mappo", "Coupled", agents=4, steps=40_000, out=str(tmp_path))
    assert result.relative_regret < 0.05
    with next(tmp_path.rglob("*regret*relative.csv")).open() as file:
        logged = [float(value) for _, value in csv.reader(file)]
    assert len(logged) == 4 and logged[-1] == pytest.approx(result.relative_regret, rel=0.5)


@pytest.mark.parametrize(
    ("algorithm", "task", "model", "shared"),
    [
        ("ippo", "DemandResponse", "mlp", False),
        ("mappo", "CoupledNoisy", "gru", True),
        ("ippo", "CoupledNoisy", "lstm", False),
        ("masac", "Coupled", "mlp", True),
        ("maddpg", "Swarm", "mlp", True),
        ("qmix", "Swarm", "mlp", True),
        ("vdn", "Coupled", "gru", True),
    ],
)
def test_score_is_benchmarls_own_rollout(algorithm, task, model, shared, tmp_path):
    from benchmarl.models import model_config_registry

    problem = mfgym.load(task, n_agents=5)
    config = script.settings(True, 200, str(tmp_path))
    config.share_policy_params, config.evaluation_episodes = shared, 3
    for mode in ("on", "off"):
        setattr(config, f"{mode}_policy_collected_frames_per_batch", 100)
        setattr(config, f"{mode}_policy_n_envs_per_worker", 10)
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 100, 1
    config.off_policy_train_batch_size, config.off_policy_n_optimizer_steps = 20, 2
    callback = RegretCallback(every=5, episodes=3, seed=0)
    experiment = script.Experiment(
        MeanFieldTask(problem, action_levels=5),
        script.algorithm_config_registry[algorithm].get_from_yaml(),
        model_config_registry[model].get_from_yaml(),
        seed=0,
        config=config,
        callbacks=[callback],
    )
    experiment.run()
    result = mfgym.score(experiment, problem, 3)
    assert [point["team_steps"] for point in callback.curve] == [0, 200]
    assert callback.curve[-1]["regret"] == result.regret != callback.curve[0]["regret"]
    assert result.action_levels == (5 if algorithm in ("qmix", "vdn") else None)
    assert not result.centralised

    env = experiment.task.get_env_fun(3, experiment.continuous_actions, 0, "cpu")()
    env._seeds = [episode_seed(0, i) for i in range(3)]
    transform = experiment.test_env.transform.clone()
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        env.append_transform(transform).rollout(problem.stages, experiment.policy)
    np.testing.assert_allclose(
        result.episode_regrets, mfgym.tracked_score(env).episode_regrets, 1e-4
    )
    with pytest.raises(mfgym.MfgymError, match="trained with units='neutral'"):
        mfgym.score(experiment.policy, problem, units="normalized")


def test_training_evaluation_and_neighbouring_seeds_share_no_noise():
    task = MeanFieldTask("Coupled", n_agents=2)
    starts = [task.get_env_fun(5, True, seed, "cpu")().reset()["state"] for seed in (0, 0, 1, 1)]
    assert len(torch.cat(starts).unique(dim=0)) == 20


def test_only_the_same_task_has_the_same_name():
    coupled = mfgym.load("Coupled")
    tasks = [
        MeanFieldTask("Coupled"),
        MeanFieldTask("Coupled", n_agents=4),
        MeanFieldTask("Coupled", A=0.5),
        MeanFieldTask("Coupled", history=2),
        MeanFieldTask("Coupled", reward="local"),
        MeanFieldTask(coupled.replace(name="a/b", R=2)),
        MeanFieldTask(coupled.replace(name="A/B", R=3)),
    ]
    assert len({task.name.lower() for task in tasks}) == len(tasks)
    assert tasks[0].name == "Coupled" and "/" not in tasks[-1].name
    assert MeanFieldTask(coupled.with_agents(4)).name == tasks[1].name


class KeepBatches(Callback):
    batches = []

    def on_batch_collected(self, batch):
        self.batches.append(batch.clone())


def test_a_restored_experiment_meets_new_episodes(tmp_path):
    problem = mfgym.load("Coupled", n_agents=2, A=1, B=0, D=0, E=0, Sigma_W=0)  # nothing moves
    config = script.settings(True, 100, str(tmp_path))
    config.checkpoint_at_end, config.evaluation = True, False
    config.on_policy_collected_frames_per_batch = config.on_policy_minibatch_size = 100
    config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 2, 1

    def run():
        learner, network = IppoConfig.get_from_yaml(), MlpConfig.get_from_yaml()
        Experiment(MeanFieldTask(problem), learner, network, 0, config, None, [KeepBatches()]).run()

    run()
    first = next(tmp_path.rglob("checkpoint_100.pt"))
    for _ in range(2):
        Experiment.reload_from_file(str(first), {"max_n_frames": 200}).run()
    config.restore_file, config.max_n_frames = str(first.with_name("checkpoint_200.pt")), 300
    run()
    older = torch.load(first)
    older["collector"]["env_state_dict"].clear()
    torch.save(older, first)
    Experiment.reload_from_file(str(first), {"max_n_frames": 200}).run()

    states = torch.stack([batch["agent", "observation"][..., 0] for batch in KeepBatches.batches])
    assert torch.equal(states[:, :, 0], states[:, :, 1]), "the first observation is the env's own"
    assert torch.equal(states[1], states[2]), "restoring is reproducible"
    assert len(states[:, :, 0].flatten(0, 1).unique(dim=0)) == 2 * 4


@pytest.mark.parametrize(
    ("algorithm", "level"), [("mappo", "Altruism1"), ("masac", "Coordination1")]
)
def test_the_suites_trainers_learn_within_the_budget(algorithm, level, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    trainer = f"train_scripts.suite_benchmarl:{algorithm}"
    result = suite_trainers.run(trainer, level, budget=64_000, episodes=10)
    assert result["agent_steps"] == 64_000 and result["help"] == []
    assert result["score"]["regret"] < 0.5 * mfgym.score("zero", level, 10).regret
    assert [steps for steps, _ in result["checkpoints"]] == list(range(0, 64_000, 8000))


def test_qmix_learns_on_its_grid_without_extra_help(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    trainer = "train_scripts.suite_benchmarl:qmix"
    result = suite_trainers.run(trainer, "Coordination1", budget=128_000, episodes=10)
    assert result["agent_steps"] == 128_000 and result["help"] == []
    assert result["rounding"] is not None
    assert result["score"]["regret"] < 0.5 * mfgym.score("zero", "Coordination1", 10).regret


@pytest.mark.parametrize("algorithm", ["mappo", "masac"])
def test_an_experiment_ends_the_same_with_checkpoints_and_without(algorithm, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    run = f"train_scripts.suite_benchmarl:{algorithm}", "Roles1", 16_000
    with_them = suite_trainers.run(*run, episodes=2)
    monkeypatch.setattr(mfgym.suite.Task, "checkpoint", lambda *_: None)
    assert suite_trainers.run(*run, episodes=2)["score"] == with_them["score"]


def test_an_experiment_that_passes_the_budget_is_stopped_and_scored(tmp_path):
    def train(task, seed):
        config = script.settings(True, 10**6, str(tmp_path))
        learner, network = IppoConfig.get_from_yaml(), MlpConfig.get_from_yaml()
        Experiment(task.benchmarl_task(), learner, network, seed, config).run()

    result = suite_trainers.run(train, "Roles1", budget=5000, episodes=2)
    assert result["score"]["notes"] == [STOPPED] and result["agent_steps"] == 5200


def test_evaluating_on_fixed_episodes_is_no_privilege(tmp_path):
    def train(task, seed):
        config = script.settings(True, 320, str(tmp_path))
        config.on_policy_collected_frames_per_batch = config.on_policy_minibatch_size = 80
        config.on_policy_n_envs_per_worker, config.on_policy_n_minibatch_iters = 2, 1
        config.evaluation, config.evaluation_static = True, True
        config.evaluation_interval, config.evaluation_episodes = 80, 5
        learner, network = IppoConfig.get_from_yaml(), MlpConfig.get_from_yaml()
        experiment = Experiment(task.benchmarl_task(), learner, network, seed, config)
        experiment.run()
        return experiment

    result = suite_trainers.run(train, budget=10_000, episodes=2)
    assert result["help"] == [] and result["agent_steps"] == 4 * (320 + 4 * 5 * 40)


def test_a_released_checkpoint_keeps_its_score_and_trains_on(tmp_path):
    released = TESTS / "released/7b90ff7"
    folder = shutil.copytree(released / "benchmarl", tmp_path / "experiment")
    checkpoint = str(folder / "checkpoints/checkpoint_28.pt")
    experiment = Experiment.reload_from_file(checkpoint, {"max_n_frames": 56, "save_folder": None})
    expected = json.loads((released / "regrets.json").read_text())["benchmarl"]
    assert mfgym.score(experiment, experiment.task.problem).regret == pytest.approx(expected, 1e-5)
    experiment.run()
    assert experiment.total_frames == 56
