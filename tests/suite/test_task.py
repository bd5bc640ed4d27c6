"""A task counts every step, stops at the budget, sees what help is taken, and scores."""

import copy
import importlib
import multiprocessing
import pickle
import sys
import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from places import ROOT, how_to_example
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from suite_trainers import idle, play, run, scaled_riccati

import mfgym
from mfgym import MfgymError, score
from mfgym.suite import BudgetSpent, Task
from mfgym.suite.envs import TrainingEnvs
from mfgym.suite.job import NEVER_UPDATED, STOPPED
from mfgym.suite.protocol import AVERAGED, TEAM_REWARD
from mfgym.suite.verdict import ASSUMED_NEUTRAL, OTHER_POLICY, UNTRAINED, help_taken
from mfgym.training.sources import load_policy

LEVEL = "Coordination1"  # 4 agents, 40 steps
pytestmark = pytest.mark.filterwarnings("ignore:An episode diverged")


def step_once(task, interface, **options):
    """Returns the rewards and the info."""
    if interface == "env":
        env = task.env(**options)
        return env.step(idle(env.reset()[0]))[1::3]
    if interface == "vector_env":
        env = task.vector_env(3, **options)
        return env.step(idle(env.reset()[0]))[1::3]
    if interface == "parallel_env":
        env = task.parallel_env(**options)
        _, rewards, _, _, infos = env.step({a: idle(row) for a, row in env.reset()[0].items()})
        return list(rewards.values()), infos["agent_0"]
    if interface == "torchrl_env":
        after = task.torchrl_env(3, **options).rollout(1)["next"]
        return after["agent", "reward"].numpy(), dict(after["info"].items())
    env = getattr(task, interface)(3, **options)
    _, rewards, _, infos = env.step(idle(env.reset()))
    return rewards, infos[0]


TEAMS = {"env": 1, "parallel_env": 1, "vector_env": 3, "torchrl_env": 3}
TEAMS |= {"agent_vec_env": 3, "team_vec_env": 3}


@pytest.mark.parametrize("interface", TEAMS)
def test_every_interface_draws_on_the_budget_and_hides_the_regret(interface):
    task = Task("altruism1", budget=12)
    rewards, info = step_once(task, interface)
    assert task.steps_used == 12 - task.steps_left == 4 * TEAMS[interface]
    assert "regret" not in info and not hasattr(task, "problem")
    per_agent = interface in ("parallel_env", "torchrl_env", "agent_vec_env")
    assert len(np.unique(rewards)) == TEAMS[interface] * (4 if per_agent else 1)
    with pytest.raises(BudgetSpent, match="at most 12 agent steps, got 12"):
        for _ in range(3):
            step_once(task, interface)
    assert task.steps_used == 12


def test_a_tasks_env_is_the_level_in_neutral_units_with_scaled_rewards():
    ours = Task("Foresight1").env()
    usual = gym.make("mfgym/Foresight1-v0", units="neutral", reward_scale="auto").unwrapped
    assert ours.layout.matches(usual.layout) and ours.problem == usual.problem
    ours.reset()
    usual.reset()
    steps = [env.step(np.zeros(4)) for env in (ours, usual)]
    ratios = [reward / info["cost"] for _, reward, _, _, info in steps]
    assert ratios[0] == ratios[1] != -1
    check_env(ours, skip_render_check=True)


def test_the_steps_that_a_vector_env_spends_on_resets_are_free():
    task = Task(LEVEL)
    env = task.vector_env(2)
    rows, _ = env.reset(seed=0)
    for step in range(45):
        rows = env.step(idle(rows))[0]
        if step == 9:
            rows, _ = env.reset(options={"reset_mask": np.array([True, False])})
    assert task.steps_used == 4 * (45 + 44)


def test_rollouts_may_be_rounded_up_by_a_twentieth():
    task = Task(LEVEL, budget=1000)
    with pytest.raises(BudgetSpent):
        play(task.env(), idle, episodes=10)
    assert (task.steps_used, task.steps_left) == (1048, 0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_of_an_env_draws_on_the_same_budget(clone):
    task = Task(LEVEL)
    play(clone(task.env()), idle)
    assert task.steps_used == 160


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_steps_in_other_processes_are_counted_and_stopped():
    def train(task, seed):
        env = gym.vector.AsyncVectorEnv([task.env] * 2, context="spawn")
        rows, _ = env.reset(seed=0)
        try:
            for step in range(1, 1000):
                rows = env.step(idle(rows))[0]
                assert step > 40 or task.steps_used == 8 * step
        finally:
            assert 400 <= task.steps_used <= 424
            env.close(terminate=True)

    with pytest.raises(BudgetSpent):
        run(train, budget=400)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore")
def test_the_count_is_exact_when_processes_and_threads_step_at_once():
    task = Task(LEVEL)
    env = task.env()
    play(env, idle)  # so that the forks inherit an account that is in use
    fork = multiprocessing.get_context("fork")
    workers = [fork.Process(target=play, args=(env, idle, 20)) for _ in range(3)]
    workers += [threading.Thread(target=play, args=(task.env(), idle, 20)) for _ in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert task.steps_used == (1 + 5 * 20) * 160


def test_runs_share_no_noise_though_their_libraries_count_seeds_upward():
    def starts(run_seed):
        return Task(LEVEL, run_seed).vector_env(8).reset(seed=run_seed)[0][:, 0].tolist()

    assert starts(0) == starts(0) and len({*starts(0), *starts(1)}) == 16


def test_regret_while_learning_is_that_of_the_policies_that_were_played():
    def train(task, seed):
        env = task.vector_env(200, autoreset_mode="Disabled")
        play(env, idle, seed=0)
        play(env, scaled_riccati(task, 1), seed=1000)
        return "riccati"

    result = run(train, "Altruism1", budget=32_000 * 20)
    zero = mfgym.LinearPolicy("Altruism1", 0, 0).cost() / mfgym.solve("Altruism1").optimal_cost - 1
    first, second, *rest = result["learning_curve"]
    assert first == pytest.approx(zero, rel=0.1) and second < 1e-9 and rest == [None] * 18
    assert result["learning_regret"] == pytest.approx(first / 2)
    assert result["agent_steps"] == 64_000 and result["help"] == []


def same_seed(task):
    for _ in range(10):
        play(task.env(), idle, seed=7)


def early_resets(task):
    env = task.env()
    for _ in range(60):
        env.step(idle(env.reset()[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("act", "help"),
    [
        (lambda task: step_once(task, "env", reward_scale=3, units="neutral", kalman=False), []),
        (lambda task: task.env(units="physical"), []),
        (lambda task: check_env(task.env(), skip_render_check=True), []),
        (same_seed, ["repeated noise"]),
        (early_resets, ["episodes cut short"]),
        (lambda task: step_once(task, "env", episode_steps=5), ["episodes cut short"]),
        (lambda task: step_once(task, "agent_vec_env", copies=3), ["repeated noise"]),
        (lambda task: step_once(task, "parallel_env", n_agents=2), ["teams of another size"]),
        (
            lambda task: step_once(task, "parallel_env", reward="difference"),
            ["reward='difference'"],
        ),
        (lambda task: step_once(task, "env", units="normalized"), ["units='normalized'"]),
        (lambda task: step_once(task, "env", Sigma_W=np.ones((1, 1))), ["another Sigma_W"]),
        (
            lambda task: step_once(task, "env", track_regret=True)[1]["regret"],
            ["each step's regret"],
        ),
        (lambda t: t.env().reset(options={"state": np.ones((4, 1))}), ["resets to chosen states"]),
        (lambda task: task.model(), ["the model"]),
        (lambda task: task.declare_help("a pretrained network"), ["a pretrained network"]),
    ],
)
def test_help_beyond_the_protocol_is_seen(act, help):
    def train(task, seed):
        play(task.env(), idle)
        act(task)
        return mfgym.ZeroPolicy(LEVEL, "neutral")

    assert run(train, episodes=2)["help"] == help


def test_a_policy_from_elsewhere_is_privileged():
    assert run(lambda task, seed: "riccati", episodes=2)["help"] == [UNTRAINED]


@pytest.mark.parametrize(("interface", "notes"), [("env", [TEAM_REWARD]), ("parallel_env", [])])
def test_a_learner_that_meets_no_reward_of_its_own_on_altruism_is_noted(interface, notes):
    result = run(lambda task, seed: step_once(task, interface) and "zero", "Altruism1", episodes=2)
    assert result["score"]["notes"] == notes


def test_a_function_is_scored_with_the_options_that_it_was_trained_with():
    def train(task, seed, other_history=None):
        for history in filter(None, (2, other_history)):
            env = task.env(history=history, action_levels=5)
            env.reset()
            env.step(np.full(4, 2))
        return lambda row: np.full(1, 2) + 0 * row[6].astype(int)

    result = run(train, episodes=3)["score"]
    assert result["regret"] == pytest.approx(score("zero", LEVEL, 3).regret)
    assert result["action_levels"] == 5
    with pytest.raises(MfgymError, match="history: the training envs differ"):
        run(lambda task, seed: train(task, seed, other_history=1))
    with pytest.raises(MfgymError, match="return its policy, got None"):
        run(lambda task, seed: None)


@pytest.mark.slow
def test_an_sb3_model_that_passes_the_budget_is_stopped_and_scored_as_it_stood():
    def train(task, seed, steps):
        model = PPO("MlpPolicy", task.agent_vec_env(8), n_steps=40, n_epochs=1, seed=seed)
        return model.learn(steps)

    greedy, exact = (run(lambda t, s, n=n: train(t, s, n), episodes=5) for n in (10**9, 2560))
    assert greedy["score"]["regret"] == exact["score"]["regret"]
    assert greedy["score"]["notes"] == [STOPPED] and exact["score"]["notes"] == []
    notes = run(lambda t, s: train(t, s, 10**9), budget=1000, episodes=2)["score"]["notes"]
    assert notes == [STOPPED + NEVER_UPDATED]
    assert (greedy["agent_steps"], exact["agent_steps"]) == (3360, 2560)


def test_another_learner_that_passes_the_budget_fails_unless_it_hands_in_its_policy():
    def greedy(task, seed):
        play(task.env(), idle, episodes=1000)

    def careful(task, seed):
        with pytest.raises(BudgetSpent):
            greedy(task, seed)
        return "riccati"

    with pytest.raises(ZeroDivisionError):
        run(lambda task, seed: careful(task, seed) and 1 / 0)
    with pytest.raises(BudgetSpent, match="task.steps_left"):
        run(greedy)
    assert run(careful)["score"]["relative_regret"] < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("envs", [None, 20])
def test_a_learner_that_evaluates_itself_gets_the_score_of_its_policy(envs):
    def train(task, seed):
        play(task.env(), idle)
        evaluation = task.evaluation
        env = evaluation.vector_env(envs, autoreset_mode="Disabled") if envs else evaluation.env()
        env = pickle.loads(pickle.dumps(env))
        env.reset(seed=5)
        play(env, scaled_riccati(task, 0.8), evaluation.episodes // (envs or 1), seed=5)

    result, expected = run(train), run(lambda task, seed: scaled_riccati(task, 0.8))
    assert result["score"]["regret"] == pytest.approx(expected["score"]["regret"], rel=1e-9)
    assert result["self_evaluated"] and result["agent_steps"] == 160 and result["help"] == []


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_sb3_evaluates_itself_with_its_own_loop():
    def train(task, seed, evaluate):
        model = PPO("MlpPolicy", task.agent_vec_env(), seed=seed)
        if not evaluate:
            return model
        slots = task.evaluation.episodes * task.n_agents
        assert evaluate_policy(model, task.evaluation.agent_vec_env(50), slots) == (0, 0)

    own, ours = (run(lambda t, s, e=e: train(t, s, e))["score"] for e in (True, False))
    assert own["regret"] == pytest.approx(ours["regret"], rel=1e-5) and own["episodes"] == 100


@pytest.mark.parametrize("episodes", [3, 100])
def test_a_look_at_the_scoring_episodes_is_privileged(episodes):
    def train(task, seed):
        play(task.env(), idle)
        play(task.evaluation.env(), idle, episodes)
        return "riccati"

    result = run(train)
    assert result["help"] == ["a look at the scoring episodes"] and not result["self_evaluated"]
    assert result["score"]["relative_regret"] < 1e-9 and OTHER_POLICY in result["score"]["notes"]


def abandons(task):
    env = task.evaluation.env()
    env.step(idle(env.reset()[0]))
    play(env, idle, 100)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (
            lambda task: play(task.evaluation.env(), idle, 3),
            "at least 100 finished episodes of the team, got 3",
        ),
        (abandons, "1 that were reset before their end"),
        (lambda t: [play(e, idle) for e in (t.evaluation.env(), t.env())], "Evaluation comes last"),
        (lambda task: task.evaluation.env(n_agents=2), "plays the level as it is"),
        (lambda t: t.evaluation.env().reset(options={"state": np.ones((4, 1))}), "chosen state"),
    ],
)
def test_an_evaluation_that_could_flatter_is_refused(act, message):
    with pytest.raises(MfgymError, match=message):
        run(lambda task, seed: act(task))


def test_a_task_leaves_no_files_behind(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    envs = []
    run(lambda task, seed: envs.append(task.env()) or "zero", episodes=2)
    Task(LEVEL)
    assert not list(tmp_path.iterdir())
    with pytest.raises(MfgymError, match="task has ended"):
        play(envs[0], idle)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "level", "help"),
    [
        ("default", "Stability2", {"the model", "resets to chosen states", "repeated noise"}),
        ("ppo-small", "Credit1", {"teams of another size", "repeated noise"}),
        ("ppo", "Credit3", {"repeated noise"}),
        ("td3", "Roles1", {"resets to chosen states"}),
    ],
)
def test_a_recipe_keeps_to_the_budget_and_is_privileged(algo, level, help):
    result = run(algo, level, budget=1600 if algo == "td3" else 16_000, episodes=2, kind="algo")
    assert help <= set(result["help"]) and 0 < result["agent_steps"] <= 16_800


@pytest.mark.slow
@pytest.mark.parametrize("level", ["Credit2", "Memory2", "Stability3", "Roles2", "Altruism3"])
def test_least_squares_solves_levels_from_observations_and_rewards(level, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    result = run("baselines.least_squares:train", level, budget=32_000, episodes=5)
    assert result["score"]["relative_regret"] < 0.01 and result["help"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trainer", "budget"), [("suite_ppo:train_with_history", 41_000), ("suite_sac:train", 30_000)]
)
def test_the_published_sb3_trainers_learn(trainer, budget, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    result = run(f"train_scripts.{trainer}", "Altruism1", budget=budget, episodes=5)
    assert result["score"]["regret"] < 0.5 * score("zero", "Altruism1", 5).regret
    assert result["agent_steps"] <= budget and result["help"] == []


@pytest.mark.slow
def test_task_score_is_the_suites_verdict_and_a_trainer_that_asks_for_it_is_privileged():
    verdicts = []

    def train(task, seed):
        play(task.env(history=2), lambda observation: np.zeros(4))

        def policy(observation):
            return -0.1 * observation[..., 6:7]  # a column of the history

        verdicts.append(task.score(policy))
        return policy

    result = run(train)
    assert result["score"]["regret"] == verdicts[0].regret and not verdicts[0].notes
    assert result["help"] == ["a look at the scoring episodes"]


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [None, VecNormalize, partial(VecFrameStack, n_stack=2)])
def test_a_model_is_kept_in_its_own_format_or_not_at_all(wrapper, tmp_path):
    def train(task, seed):
        env = task.agent_vec_env(2)
        env = wrapper(env) if wrapper else env
        return PPO("MlpPolicy", env, n_steps=40, batch_size=80, n_epochs=1, seed=0).learn(320)

    result = run(train, episodes=4, keeps_policy=True)
    if isinstance(wrapper, partial):  # a .zip does not hold this wrapper
        assert "policy_files" not in result and result["policy_not_kept"]
        return
    for ending, content in result["policy_files"].items():
        (tmp_path / f"kept{ending}").write_bytes(content)
    again = mfgym.score(load_policy(str(tmp_path / "kept.zip")), LEVEL, 4)
    assert again.regret == pytest.approx(result["score"]["regret"], rel=1e-5)


def test_the_manuals_guard_passes_a_good_learner_and_stops_a_bad_one(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    mine = importlib.import_module("train_scripts.suite_least_squares")
    monkeypatch.setitem(sys.modules, "mine", mine)
    names = {}
    exec(how_to_example("Guard a learner"), names)
    names["test_my_learner_still_solves"]("Coordination1")
    with pytest.raises(AssertionError, match="of the optimal cost"):
        names["test_my_learner_still_solves"]("Representation1")


@pytest.mark.parametrize(("level", "notes"), [("Altruism1", [AVERAGED]), ("Credit1Control", [])])
def test_averaging_is_noted_where_it_removes_the_conflict(level, notes):
    def train(task, seed):
        task.declare_averaging()
        return "zero"

    assert run(train, level, episodes=2)["score"]["notes"] == notes


@pytest.mark.parametrize("interface", ["parallel_env", "vector_env", "jax_env"])
@pytest.mark.parametrize(
    "keys", [{"sharing": "none"}, {"Sigma_V": 1}, {"x_ref": np.eye(40)[:, :1]}]
)
def test_an_env_whose_policy_could_not_be_scored_is_refused_at_once(interface, keys):
    if interface == "jax_env":
        pytest.importorskip("jax")
    task = Task(LEVEL)
    with pytest.raises(MfgymError, match=f"{next(iter(keys))}.*will be scored on observations of"):
        getattr(task, interface)(**keys)
    assert task.steps_used == 0


def test_options_that_would_not_fit_the_scoring_are_refused_at_once():
    with pytest.raises(MfgymError, match="n_agents: the policy will be scored.*graph"):
        Task(LEVEL).parallel_env(n_agents=2, consensus={"graph": [[0, 1], [1, 0]]})
    with pytest.raises(MfgymError, match="history: expected at most"):
        Task(LEVEL).parallel_env(history=10**9)


def test_a_policy_is_played_in_the_units_that_its_env_was_scaled_for():
    other = mfgym.load(LEVEL, Sigma_W=100)

    def policy(observation):
        return -0.01 * observation[:1]

    def train(task, seed):
        step_once(task, "env", scaled_for=other)
        return policy

    result = run(train, episodes=2)["score"]
    assert result["regret"] == score(policy, LEVEL, 2, units="neutral", scaled_for=other).regret
    assert mfgym.load(result["env_options"]["scaled_for"]) == other


def test_units_that_no_env_has_shown_are_said_to_be_assumed():
    notes = run(lambda *_: lambda row: 0 * row[:1], episodes=2)["score"]["notes"]
    assert notes == [ASSUMED_NEUTRAL]


@pytest.mark.slow
def test_a_kept_policy_keeps_its_units_and_its_python(tmp_path, monkeypatch):
    def policy(observation):
        return -0.012 * observation[:1] - 0.127 * observation[1:2]

    result = run(lambda task, _: step_once(task, "env") and policy, episodes=2, keeps_policy=True)
    path = tmp_path / "kept.pkl"
    path.write_bytes(result["policy_files"][".pkl"])
    kept, large = load_policy(str(path)), mfgym.load(LEVEL, n_agents=64)
    in_own_units = score(policy, large, 2, units="neutral", scaled_for=LEVEL).regret
    assert (
        score(kept, large, 2).regret
        == in_own_units
        != score(policy, large, 2, units="neutral").regret
    )
    with pytest.raises(MfgymError, match="differs in sharing"):
        score(kept, mfgym.load(LEVEL, sharing="none"), 2)
    monkeypatch.setattr("platform.python_version", lambda: "3.99.1")
    with pytest.raises(MfgymError, match="this is Python 3.99"):
        load_policy(str(path))


def test_a_model_with_code_of_another_python_is_refused(tmp_path, monkeypatch):
    for name, rate in [("plain", 0.1), ("code", lambda progress: 0.1)]:
        PPO("MlpPolicy", Task(LEVEL).agent_vec_env(), rate).save(tmp_path / name)
    monkeypatch.setattr("platform.python_version", lambda: "3.99.1")
    assert load_policy(str(tmp_path / "plain.zip")).learning_rate == 0.1
    with pytest.raises(MfgymError, match="this is Python 3.99"):
        load_policy(str(tmp_path / "code.zip"))


@pytest.mark.parametrize("name", ["Coupled", "CommonNoise"])
def test_the_training_envs_need_only_a_problem(name):
    problem = mfgym.load(name, n_agents=3)
    envs = TrainingEnvs(problem, seed=0, budget=1200, reward="team", has_conflict=False)
    play(envs.env(), lambda observation: np.zeros(3), episodes=2)
    assert envs.steps_used == 2 * 3 * envs.episode_steps and help_taken(envs._account) == []
