import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from places import CASES, TESTS

import mfgym
from mfgym.training import ALGOS, train

EXPECTED = json.loads((CASES / "expected.json").read_text())


def test_list_shows_every_task(run):
    tasks, levels = run("list").split("\n\n")
    assert [line.split()[0] for line in tasks.splitlines()[1:]] == list(mfgym.TASKS)
    assert set(mfgym.SUITE) <= set(levels.split())
    listed = run("list --json")
    assert (len(listed["tasks"]), len(listed["levels"])) == (8, 30)


def test_solve_says_what_an_agent_observes(run):
    def said(line):
        return " ".join(run(line).split())

    assert "noisy measurement of its own state, the team's exact mean" in said("solve CoupledNoisy")
    assert "mean state" not in said("solve CoupledNoisy --set sharing=none")


@pytest.mark.slow
@pytest.mark.parametrize("case", EXPECTED)
def test_solve_prints_the_independent_costs(run, case):
    costs, expected = run("solve --json", CASES / case), EXPECTED[case]
    bounds = expected.keys() & {"lower_bound", "baseline_cost", "team_lower_bound"}
    for key in bounds:
        assert costs[key] == pytest.approx(expected[key], rel=1e-8)
    is_known = "lower_bound" in bounds and expected["lower_bound"] == expected["baseline_cost"]
    assert bounds and (costs["optimal_cost"] is not None) == is_known


def test_set_overrides_a_key(run):
    assert run("solve Coupled --set Sigma_V=1 --json") == run("solve CoupledNoisy --json")


def test_new_solve_and_export(run):
    run("new mine.toml --from SpaceHeaters")
    assert "373.49790551" in run("solve mine.toml --out gains.npz")
    np.testing.assert_array_equal(np.load("gains.npz")["Kx"], mfgym.solve("SpaceHeaters").Kx)
    assert "--overwrite" in run("new mine.toml", status=2)
    run("new mine.toml --overwrite")
    assert run("solve mine.toml --json")["lower_bound"] > 0


def test_score_takes_a_users_function_and_keeps_stdout_clean(run):
    Path("idle_policy.py").write_text("print('hello')\ndef act(observation):\n    return [0.0]\n")
    options = "--episodes 3 --set horizon=5 --json"
    mine = run(f"score Coupled --policy idle_policy:act --acts-for agent {options}")
    assert mine["regret"] == pytest.approx(run(f"score Coupled --policy zero {options}")["regret"])


@pytest.mark.parametrize(
    ("flags", "policy", "options"),
    [
        ("Coupled --seed 3", "random", {"seed": 3}),
        ("Coupled --units physical", "selfish", {"units": "physical"}),
        (
            "Coupled --consensus ring --rounds 2",
            "riccati",
            {"consensus": mfgym.Consensus(rounds=2)},
        ),
        ("CoupledNoisy --history 2 --kalman", "riccati", {"history": 2, "kalman": True}),
        ("CommonNoise --episode-steps 24", "zero", {"episode_steps": 24}),
    ],
)
def test_flags_give_pythons_numbers(run, flags, policy, options):
    expected = mfgym.score(policy, flags.split()[0], 3, **options).to_dict()
    assert run(f"score {flags} --policy {policy} --episodes 3 --json") == expected


@pytest.mark.slow
def test_a_zip_brings_its_options_and_statistics(run):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from mfgym.training import AgentVecEnv

    env = VecNormalize(AgentVecEnv("CoupledNoisy", history=2))
    model = PPO("MlpPolicy", env, n_steps=32, n_epochs=1, seed=0).learn(1)
    model.save("m")
    env.save("kept.pkl")
    line = "score CoupledNoisy --policy m.zip --episodes 3 --stochastic --json"
    assert "--vecnormalize" in run(line, status=2)
    expected = mfgym.score(model, "CoupledNoisy", 3, deterministic=False).regret
    assert run(f"{line} --vecnormalize kept.pkl")["regret"] == expected


@pytest.mark.slow
def test_a_report_builds_a_named_policy_for_each_size(run, monkeypatch):
    from mfgym.plots import plot_population, report

    drawn = {}

    def record(sweeps):
        drawn.update(sweeps)
        return plot_population(sweeps)

    monkeypatch.setattr(report, "plot_population", record)
    run("report CoupledNoisy --set horizon=5 --policy riccati --episodes 4 --out r.html")
    pair = mfgym.load("CoupledNoisy", horizon=5, n_agents=2)
    assert drawn["riccati"][2].regret == mfgym.score("riccati", pair, 4).regret


def test_an_error_in_a_users_policy_shows_where_it_arose(run):
    Path("lost_file.py").write_text("def act(observation):\n    return open('weights.txt')\n")
    assert 'lost_file.py", line 2, in act' in run("score Coupled --policy lost_file:act", status=2)


@pytest.mark.parametrize("command", ["score Coupled --policy", "check --trainer"])
@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("import no_such_module", "ModuleNotFoundError: No module named 'no_such_module'"),
        ("open('weights.txt')", "FileNotFoundError"),
        ("def act(:", "SyntaxError"),
    ],
)
def test_a_module_that_cannot_load_shows_where_and_gives_no_verdicts_status(
    run, command, line, error
):
    Path("lost_import.py").write_text(f"{line}\n")
    printed = run(f"{command} lost_import:act", status=2)
    assert 'lost_import.py", line 1' in printed and error in printed


@pytest.mark.slow
def test_divergence_is_strict_json(run):
    report = run("score Unstable --policy zero --set horizon=5000 --episodes 2 --json")
    assert report["diverged"] == 2


@pytest.mark.slow
def test_train_then_score_in_a_new_process_then_draw(run):
    problem = "Coupled --set horizon=10 --set n_agents=4"
    trained = run(f"train {problem} --out run --steps 400 --json")
    command = [sys.executable, "-m", "mfgym", *f"score {problem} --policy run --json".split()]
    assert json.loads(subprocess.check_output(command))["regret"] == trained["regret"]
    assert "run" in run(f"train {problem} --out run", status=2)
    assert "horizon" in run("score Coupled --policy run", status=2)
    run(f"plot {problem} --policy run --out figure.png")
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
    run(f"report {problem} --policy run --policy selfish --episodes 4 --out page.html")
    assert "selfish" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve SpaceHeater", "SpaceHeaters"),
        ("solve missing.toml", "missing.toml"),
        ("solve Coupled --set R=-1", "positive definite"),
        ("solve Coupled --set horizn=3", "horizon"),
        ("solve Coupled --set R=1 --set R=2", "twice"),
        ("score Coupled --policy nothing", "nothing"),
        ("score Coupled --policy no_such_module:act", "no_such_module"),
        ("score Coupled --policy json:nothing", "nothing"),
        ("train Coupled --out run --algo nothing", "nothing"),
        ("benchmark --out sweep --algo nothing", "nothing"),
        ("plot Coupled --policy zero --out figure.nothing", "nothing"),
        ("new mine.yaml", ".toml"),
    ],
)
def test_a_mistake_is_a_line_or_two(run, line, cause):
    message = run(line, status=2)
    assert cause in message
    assert len(message.splitlines()) <= 2


@pytest.mark.slow
def test_missing_extra_gives_the_install_command():
    script = "import sys; sys.modules['stable_baselines3'] = None; import mfgym.cli as c; c.main()"
    command = [sys.executable, "-c", script, "train", "Coupled", "--out", "unused"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2
    assert 'pip install ".[train]"' in result.stderr


def test_version_and_help(run):
    assert run("--version") == f"mfgym {mfgym.__version__}\n"
    commands = re.findall(r"^  (\w+)  ", run("-h").partition("Commands:")[2], re.M)
    helps = {command: run(f"{command} -h") for command in commands}
    assert len(helps) == 11
    assert "(problem, seed)" in " ".join(helps["benchmark"].split())
    assert "(task, seed)" in " ".join(helps["suite"].split())
    assert all(algo in "".join(helps["train"].split()) for algo in ALGOS)
    assert re.findall(r"--[\w-]+ +(?:TEXT|INTEGER|PATH|<)", "".join(helps.values())) == []


def test_solve_shows_each_number_once_and_the_gains(run):
    shown, best = run("solve CommonNoise"), mfgym.solve("CommonNoise")
    assert shown.count(f"{best.optimal_cost:.11g}") == 1
    assert f"Kx             [[{best.Kx.item():.5g}]]" in shown
    assert "between these two" in run("solve CoupledNoisy")
    assert "Kx battery" in run("solve DemandResponse")


@pytest.mark.slow
def test_a_runs_folder_brings_its_problem_its_policy_and_its_curve(run):
    folder = shutil.copytree(TESTS / "released/913a9f4/ppo-small", "mine")
    stored = json.loads(Path(folder, "score.json").read_text())
    assert run("score mine --json")["regret"] == pytest.approx(stored["regret"], rel=1e-5)
    larger = run("score mine/problem.json --policy mine --set n_agents=9 --json")
    assert run("score mine --set n_agents=9 --json") == larger
    assert "--policy is missing" in run("score Coupled", status=2)
    run("curve mine --out curve.svg")
    assert "team steps" in Path("curve.svg").read_text()
    run("report mine --policy zero --episodes 5 --out report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.count("The learning curve of") == 1 and "Which is better" in page


@pytest.mark.slow
def test_progress_does_not_fill_a_log_and_the_curve_has_early_points(capsys, tmp_path):
    small = mfgym.load("Coupled", n_agents=4, horizon=7)
    steps = [point["team_steps"] for point in train(small, tmp_path, steps=40_000).curve]
    assert len(capsys.readouterr().err) < 1000
    assert steps[:6] == [0, 512, 1024, 2048, 4032, 8000]
