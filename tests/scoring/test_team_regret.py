"""The team's regret in scores, printouts, tables, reports and curves, and the policy "team"."""

import json
import re

import gymnasium as gym
import numpy as np
import pytest
from places import CASES
from sampling import assert_agrees

import mfgym
from mfgym import TeamPolicy, load, score, solve, tracked_score
from mfgym.benchmark import run_benchmark
from mfgym.benchmark.tables import as_markdown, summarise
from mfgym.plots import plot_learning_curve, plot_population, write_report
from mfgym.plots.verdict import verdict

GOAL, SILENT = (load(CASES / f"team_{name}.toml") for name in ("goal", "silent"))


def assert_costs_what_solve_says(result, problem):
    solution = solve(problem)
    gap = solution.team_cost - solution.team_lower_bound
    assert_agrees(gap, result.team_regret, result.team_regret_ci)
    assert_agrees(solution.team_cost, result.sampled_cost, result.sampled_cost_ci)


class Central(mfgym.Policy):
    """It works out the hidden mean from all agents' observations, and plays the optimal law."""

    acts_for = "team"
    env_options = {"units": "physical"}

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        t = state or 0
        x = observation[:, ::2]
        z = x.mean(axis=1, keepdims=True)
        solution = solve(SILENT)
        return solution.Kx[t, 0] * (x - z) + solution.Kz[t, 0] * z, t + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("team_goal", {}),
        ("team_goal", {"units": "neutral", "history": 2, "kalman": True}),
        ("team_poor_sensors", {"units": "physical"}),
        ("team_silent", {"units": "neutral"}),
        ("team_noisy_silent", {}),
        ("team_types_silent", {"units": "neutral"}),
        ("types_noisy", {"units": "neutral"}),
        ("wide_noisy", {}),
        ("wide_sharing_none", {}),
        ("infinite_noisy_average", {}),
        ("infinite_noisy_discounted", {}),
    ],
)
def test_the_team_policy_costs_what_solve_says(case, options):
    problem = load(CASES / f"{case}.toml")
    result = score("team", problem, 3000 if problem.finite else 200, **options)
    assert_costs_what_solve_says(result, problem)
    solution = solve(problem)
    unavoidable = solution.team_lower_bound - solution.lower_bound
    assert result.team_regret == pytest.approx(result.regret - unavoidable)
    assert result.relative_team_regret == result.team_regret / solution.team_lower_bound
    assert result.judged_as_team and not result.caveats


@pytest.mark.parametrize("changes", [{"warp": 2}, {"sharing": "none", "Sigma_V": None}])
def test_it_reads_warped_observations_and_any_noise(changes):
    problem = GOAL.replace(**changes, noise="gaussian" if "warp" in changes else "uniform")
    assert_costs_what_solve_says(score("team", problem, 3000), problem)


@pytest.mark.parametrize("problem", [GOAL, SILENT, CASES / "team_noisy_silent.toml"])
def test_each_agent_can_run_its_own_copy_and_a_tracked_env_agrees(problem):
    env = mfgym.parallel_env(problem, track_regret=True)
    team_env = gym.make("mfgym/MeanFieldLQG-v0", problem=problem, track_regret=True)
    policy = TeamPolicy(problem)
    for seed in range(3):
        (observations, _), (together, _) = env.reset(seed=seed), team_env.reset(seed=seed)
        states, team_state = dict.fromkeys(env.agents), None
        while env.agents:
            actions = {}
            for agent, observation in observations.items():
                actions[agent], states[agent] = policy.predict(observation, states[agent])
            observations, *_ = env.step(actions)
            action, team_state = policy.predict(together, team_state)
            together, *_ = team_env.step(action)
    alone, as_one = tracked_score(env), tracked_score(team_env)
    assert alone.team_regret == pytest.approx(as_one.team_regret, rel=1e-5)
    assert alone.team_regret < alone.regret and str(alone).startswith("team regret")
    assert "cannot tell" in alone.notes[0]


@pytest.mark.slow
def test_the_team_policy_plays_in_the_jax_env():
    jax = pytest.importorskip("jax")
    env, policy = mfgym.jax_env(GOAL), TeamPolicy(GOAL)
    keys = jax.random.split(jax.random.key(0), (GOAL.steps + 1, 2000))
    observations, state = jax.vmap(env.reset)(keys[0])
    step, memory, costs = jax.jit(jax.vmap(env.step)), None, 0.0
    for key in keys[1:]:
        actions, memory = policy.predict(observations, memory)
        observations, state, _, _, info = step(key, state, actions)
        costs += np.asarray(info["cost"])
    assert abs(costs.mean() - solve(GOAL).team_cost) < 4 * costs.std() / np.sqrt(len(costs))


@pytest.mark.parametrize("changes", [{}, {"horizon": "inf", "discount": 0.9}])
def test_an_episode_cut_short_is_let_off_only_its_own_steps(changes):
    """On the first step the team policy plays the bound's own gains."""
    problem = GOAL.replace(**changes)
    envs = gym.make_vec(
        "mfgym/MeanFieldLQG-v0", 5000, problem=problem, track_regret=True, episode_steps=1
    )
    observations, _ = envs.reset(seed=0)
    envs.step(TeamPolicy(problem).predict(observations)[0])
    result = tracked_score(envs)
    assert result.regret_ci[0] > 0.05
    assert_agrees(0, result.team_regret, result.team_regret_ci)


def test_a_lone_agents_lqg_controller_has_no_team_regret():
    problem = load(CASES / "noisy_one_agent.toml", sharing="none")
    result = score("team", problem, 3000)
    assert result.regret_ci[0] > 0 and result.team_optimal_cost == result.team_lower_bound
    assert_agrees(0, result.team_regret, result.team_regret_ci)
    assert "of the team optimum" in str(result).splitlines()[0]


def test_where_the_optimum_is_known_the_two_regrets_are_one():
    result = score("zero", "Coupled", 5)
    assert result.team_regret == result.regret and not result.judged_as_team
    assert "team" not in str(result) and "team_regret" not in result.curve_point(0, 1)
    assert score("team", "Coupled", 5).regret == score("riccati", "Coupled", 5).regret


def test_a_policy_that_pools_observations_is_measured_from_the_central_bound():
    result = score(Central(), SILENT, 20)
    assert result.centralised and not result.judged_as_team
    assert result.regret < 1e-6 and result.team_regret < -30
    assert str(result).startswith("central regret") and result.headline.bound == result.lower_bound


def test_one_call_for_the_whole_team_is_judged_as_a_team_if_it_acts_as_one():
    result = score(lambda observation: -0.1 * observation[::2], SILENT, 5)
    assert result.acts_for == "team" and result.judged_as_team


def test_on_a_grid_the_team_cost_is_that_of_the_rounded_policy():
    result = score("team", GOAL, action_levels=11)
    assert result.team_cost == result.cost > solve(GOAL).team_cost
    assert result.team_cost < result.baseline_cost


def test_the_commands_give_the_teams_figures(run):
    path, solution = CASES / "team_goal.toml", solve(GOAL)
    solved = run(f"solve {path} --json")
    assert solved["team_lower_bound"] == solution.team_lower_bound
    assert solved["team_cost"] == solution.team_cost and solved["team_optimal_cost"] is None
    first = run(f"solve {path}").split("lower bound")[0]
    assert f"{solution.team_lower_bound:.11g}" in first and f"{solution.team_cost:.11g}" in first
    assert re.match(r"team optimum +\d", run(f"solve {path} --set horizon=2"))
    scored = run(f"score {path} --policy team --json")
    assert scored["relative_team_regret"] == score("team", GOAL).relative_team_regret


@pytest.mark.slow
def test_a_comparison_and_a_report_judge_each_policy_by_its_own_bound(tmp_path):
    policies = {"silent": "team", "pooling": Central()}
    lines = str(mfgym.compare(policies, SILENT, 20)).splitlines()
    assert "team regret" in lines[0] and "central regret" in lines[1]
    page = write_report(policies, SILENT, tmp_path / "report.html", 20).read_text()
    assert page.index("team regret (95% CI)") < page.index("central regret (95% CI)")
    assert f"{solve(SILENT).team_lower_bound:.6g}" in page


def test_the_verdict_blames_the_best_team_for_nothing():
    problem = GOAL.with_agents(30)
    result = verdict(score("team", problem), problem, mfgym.fit_gains("team", problem))
    assert result.grade == "good" and not any("is wrong" in each for each in result.findings)


def test_the_figures_draw_the_teams_regret():
    sweep = mfgym.sweep_population("riccati", GOAL, [2, 20])
    (axes,) = plot_population(sweep).axes
    expected = [100 * each.relative_team_regret for each in sweep.values()]
    assert list(axes.lines[0].get_ydata()) == pytest.approx(expected)
    assert axes.get_ylabel().startswith("team regret")

    curve = [score(name, GOAL, 5).curve_point(t, 4) for t, name in enumerate(["zero", "team"])]
    curve[-1]["relative_team_regret"] = -0.001  # as sampling error can make it
    (axes,) = plot_learning_curve(curve).axes
    expected = [100 * point["relative_team_regret"] for point in curve]
    assert list(axes.lines[0].get_ydata()) == expected and axes.get_ylim()[0] < -0.1


@pytest.mark.slow
def test_a_sweeps_table_leads_with_the_teams_regret_and_never_mixes_the_two(tmp_path):
    tasks = [CASES / "team_goal.toml", "Coupled"]
    results = run_benchmark(tmp_path, tasks=tasks, policies=["team"], seeds=[0, 1, 2], episodes=20)
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    known, noisy = sorted(rows, key=lambda row: row["task"] != "Coupled")
    scores = [score("team", GOAL, 20, seed) for seed in range(3)]
    assert noisy["median"] == pytest.approx(np.median([s.relative_regret for s in scores]))
    assert noisy["team_worst"] == pytest.approx(max(s.relative_team_regret for s in scores))
    assert known["team_median"] is None and not known["judged_as_team"]
    cells = (tmp_path / "results.md").read_text().splitlines()[2 + rows.index(noisy)].split(" | ")
    assert float(cells[3].strip("%")) == pytest.approx(100 * noisy["team_median"], rel=0.01)

    judged = [result for result in results if result["score"]["judged_as_team"]]
    del judged[0]["score"]["judged_as_team"]  # as an earlier release stored it
    (mixed,) = summarise(judged)
    assert mixed["team_median"] is None and "central regret" in as_markdown([mixed])


def test_a_training_curve_and_its_logger_hold_the_teams_regret():
    sb3 = pytest.importorskip("stable_baselines3")
    from mfgym.training import AgentVecEnv, RegretCallback

    model, callback = sb3.PPO("MlpPolicy", AgentVecEnv(GOAL), n_steps=16), RegretCallback(GOAL)
    model.learn(64, callback)
    callback.record()
    result = score(model, GOAL, 10, 1)
    assert callback.curve[-1]["team_regret"] == result.team_regret < result.regret
    assert model.logger.name_to_value["regret/team_relative"] == result.relative_team_regret


@pytest.mark.slow
def test_a_trained_network_with_memory_beats_the_baseline_and_not_the_bound():
    """It learns by gradients through the model, which gets nearer to the optimum than RL does."""
    torch = pytest.importorskip("torch")

    class Recurrent(mfgym.Policy):
        env_options = {"units": "physical"}

        def __init__(self):
            self.cell, self.head = torch.nn.GRUCell(4, 16), torch.nn.Linear(20, 1)

        def act(self, rows, memory):
            rows = rows / torch.tensor([2.0, 1.0, 1.0, GOAL.steps])
            memory = self.cell(rows, memory)
            return self.head(torch.cat([rows, memory], dim=1)), memory

        @torch.no_grad()
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return self.act(torch.as_tensor(observation), state)

    def sampled_cost(policy, teams=128):
        x, u, memory, cost = torch.randn(teams, 4), torch.zeros(teams, 4), None, 0.0
        for t in range(GOAL.steps):
            z, left = x.mean(dim=1, keepdim=True).expand_as(x), torch.full_like(x, GOAL.steps - t)
            rows = torch.stack([x + torch.randn_like(x), z, u, left], dim=2)
            u, memory = policy.act(rows.reshape(-1, 4), memory)
            u = u.reshape(teams, 4)
            cost = cost + (x**2 + 0.1 * u**2 + 30 * z**2).mean()
            x = 0.9 * x + u + torch.randn_like(x)
        return cost

    with torch.random.fork_rng():
        torch.manual_seed(0)
        policy, updates = Recurrent(), 300
        optimiser = torch.optim.Adam([*policy.cell.parameters(), *policy.head.parameters()], 0.03)
        for update in range(updates):
            optimiser.param_groups[0]["lr"] = 0.03 * (1 - update / updates)
            optimiser.zero_grad()
            sampled_cost(policy).log().backward()
            optimiser.step()
    result = score(policy, GOAL, 2000)
    assert result.team_regret_ci[0] > 0
    assert result.team_regret_ci[1] < (result.baseline_cost - result.team_lower_bound) / 2
