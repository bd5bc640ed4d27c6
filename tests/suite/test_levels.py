"""Every level and every control has a proved optimum, and the handicaps have their costs."""

import json
import pickle
import runpy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test
from places import ROOT, TESTS
from sampling import assert_agrees
from stable_baselines3.common.env_checker import check_env as sb3_check_env
from torchrl.envs import check_env_specs

import mfgym
from mfgym import SUITE, Layout, MfgymError, load, score, solve
from mfgym.control.linear import linear_cost
from mfgym.envs import Batch
from mfgym.problem import starter
from mfgym.suite import LEVELS
from mfgym.suite.levels import CONTROLS
from mfgym.suite.scorecard.published import published

every_level = pytest.mark.parametrize("name", LEVELS)
OPTIONS = {"units": "neutral", "reward_scale": "auto"}


def test_there_are_nine_abilities_of_three_levels():
    assert len(SUITE) == 27 and SUITE[:4] == ("Credit1", "Credit2", "Credit3", "Coordination1")
    assert not set(SUITE) & set(mfgym.TASKS)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SUITE, *CONTROLS])
def test_the_riccati_policy_meets_a_proved_optimum_within_the_box(name):
    result = score("riccati", name, 20, units="neutral")
    assert result.optimal_cost == solve(name).lower_bound > 0
    assert result.relative_regret < 1e-8 and result.saturated == 0
    assert_agrees(result.optimal_cost, result.sampled_cost, result.sampled_cost_ci)


@pytest.mark.slow
@every_level
def test_a_control_keeps_the_team_and_the_horizon_and_is_not_solved_by_doing_nothing(name):
    level = LEVELS[name]
    control = pickle.loads(pickle.dumps(level.control))
    assert (control.problem, control.reward) != (level.problem, level.reward)
    assert control.problem.agent_names == level.problem.agent_names
    assert control.problem.steps == level.problem.steps
    if level.ability.name not in ("Dimension", "Communication"):
        assert Layout(control.problem).fields == Layout(level.problem).fields
    idle = score("zero", control.name, 60 if control.problem.n_agents < 100 else 8)
    assert_agrees(control.zero_regret * idle.lower_bound, idle.regret, idle.regret_ci)
    assert control.zero_regret > 0.9


@pytest.mark.parametrize("name", ["Foresight1", "Foresight2", "Foresight3"])
def test_foresights_handicap_is_the_best_policy_at_its_discount(name):
    gains, short_sighted = LEVELS[name].handicap.policy.gains, load(name, discount=0.9)
    assert linear_cost(short_sighted, gains) == pytest.approx(solve(short_sighted).optimal_cost)


@pytest.mark.slow
@every_level
def test_the_handicap_costs_clearly_more_and_its_policy_has_that_cost(name):
    level = LEVELS[name]
    assert level.handicap_regret >= (0.02 if level.ability.name == "Foresight" else 0.25)
    # A search on simulated episodes ends a little elsewhere on each machine.
    stored = pytest.approx(published().handicaps[name], rel=1e-3 if level.handicap.exact else 0.1)
    assert level.handicap_regret == stored
    result = score(level.handicap.policy, name, 30 if level.problem.n_agents > 100 else 300, seed=7)
    assert_agrees(level.handicap.cost - result.lower_bound, result.regret, result.regret_ci)


@pytest.mark.slow
@every_level
@pytest.mark.filterwarnings("error", "ignore:An episode diverged")
def test_all_checkers_pass(name):
    check_env(gym.make(f"mfgym/{name}-v0", **OPTIONS).unwrapped, skip_render_check=True)
    sb3_check_env(gym.make(f"mfgym/{name}-v0", **OPTIONS))
    reward = LEVELS[name].ability.reward
    parallel_api_test(mfgym.parallel_env(name, reward=reward, **OPTIONS), num_cycles=3)
    check_env_specs(mfgym.torchrl_env(name, 2, reward=reward, **OPTIONS))


@pytest.mark.parametrize("name", ["Memory1", "Roles2", "Representation2"])
@pytest.mark.parametrize("ending", ["toml", "json", "yaml", "npz", "mat"])
def test_a_level_is_an_ordinary_problem(name, ending, tmp_path):
    load(name.lower()).save(tmp_path / f"level.{ending}")
    (tmp_path / "new.toml").write_text(starter(name))
    assert load(tmp_path / f"level.{ending}") == load(tmp_path / "new.toml") == LEVELS[name].problem


def test_no_agent_gains_by_leaving_the_selfish_equilibrium_on_its_own():
    """One agent adds a constant to its action at one step. Its own cost is quadratic in that."""
    problem = load("Altruism2", Sigma_X=0, Sigma_W=0)
    policy = LEVELS["Altruism2"].ability.handicap(problem).policy
    plan = mfgym.rollout(policy, problem).actions

    def own_cost(step, push):
        batch, actions = Batch(problem, units="physical", reward="local"), plan.copy()
        actions[step, 0] += push
        batch.reset([0])
        return -sum(batch.step(each[None]).agent_rewards[0, 0] for each in actions)

    for step in (0, 17, 38):
        assert own_cost(step, 0.1) == pytest.approx(own_cost(step, -0.1), abs=1e-5)
    assert LEVELS["Altruism2"].handicap.cost < score("selfish", "Altruism2").cost


@pytest.mark.parametrize("layers", [1, 4])
@pytest.mark.parametrize("task", ["Swarm", "DemandResponse", "CoupledNoisy"])
def test_the_warp_changes_the_observations_and_hides_nothing(task, layers):
    plain, bent = (Batch(load(task, warp=warp), history=1) for warp in (None, layers))
    actions = np.full((1, plain.problem.n_agents, plain.problem.du), 0.1)
    first = bent.reset([0])
    plain.reset([0])
    expected, step = plain.step(actions), bent.step(actions)
    assert step.cost == expected.cost and abs(step.rows - expected.rows).max() > 1
    for field in plain.layout.fields:
        theirs = plain.layout.read(expected.rows, field)
        np.testing.assert_allclose(bent.layout.read(step.rows, field), theirs, atol=2e-3)
    width = bent.layout.measured.stop
    np.testing.assert_array_equal(step.rows[..., -width:], first[..., :width])


def test_mistakes_with_the_warp_are_named():
    with pytest.raises(MfgymError, match="at most 4 layers"):
        load("Coupled", warp=5)
    with pytest.raises(MfgymError, match="only one"):
        Layout(load("Coupled", warp=1, sharing="none"))
    with pytest.raises(MfgymError, match="differs in warp"):
        score(mfgym.RiccatiPolicy("Representation1"), "Representation2")


def fingerprint(name):
    """Sums over a short episode, which any change to a level or to its units would move."""
    batch = Batch(name, reward=(LEVELS | CONTROLS)[name].reward, **OPTIONS)
    batch.reset([0])
    shape = (1, batch.problem.n_agents, batch.problem.du)
    for actions in np.random.default_rng(0).uniform(-0.2, 0.2, (20, *shape)):
        step = batch.step(actions)
    weights = np.arange(1, batch.row_size + 1)
    figures = (
        solve(name).lower_bound,
        abs(step.rows @ weights).sum(),
        batch.agent_rewards(step).sum(),
    )
    return [float(f"{figure:.8g}") for figure in figures]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*LEVELS, *CONTROLS])
def test_the_levels_are_frozen(name):
    """Published results stand on them: a changed level needs a new id."""
    frozen = json.loads((TESTS / "suite" / "frozen_levels.json").read_bytes())
    assert fingerprint(name) == pytest.approx(frozen[name], rel=1e-5)


def test_the_manuals_tables_are_current():
    docs = ROOT / "docs"
    for table in runpy.run_path(str(docs / "scripts" / "suite_table.py"))["tables"]():
        assert table in (docs / "suite.md").read_text(encoding="utf-8")
