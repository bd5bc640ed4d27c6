"""The optimal values, against the Bellman equation in simulation."""

import numpy as np
import pytest
from places import CASES

from mfgym.control import solve
from mfgym.envs import Batch
from mfgym.errors import MfgymError
from mfgym.policies import LinearPolicy, OptimalValues, RiccatiPolicy
from mfgym.problem import load
from mfgym.scoring import rollout, score

FINITE = ["full_every_term", "full_time_varying", "full_one_agent", "types_full", "wide_types"]
INFINITE = ["infinite_average", "infinite_discounted", "types_infinite", "wide_discounted"]


def bellman_errors(problem, envs, units):
    """r + discount V(s') - Q(s, a), (steps, envs), for actions near the optimal ones."""
    values, policy = OptimalValues(problem, units), RiccatiPolicy(problem, units)
    batch, rng = Batch(problem, envs, units=units), np.random.default_rng(0)
    rows, errors = batch.reset(list(range(envs))).reshape(envs, -1), []
    rate = solve(problem).lower_bound if problem.average else 0
    for _ in range(problem.stages if problem.finite else 4):
        actions = policy.predict(rows)[0].reshape(envs, -1, problem.du)
        actions += rng.standard_normal(actions.shape) / batch.layout.action_scale
        step = batch.step(actions)
        expected, rows = values.action_value(rows, actions), step.rows.reshape(envs, -1)
        errors.append(rate - step.cost + problem.discount * values.value(rows) - expected)
    return np.array(errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", FINITE + INFINITE)
def test_the_bellman_equation_holds_on_average(name):
    errors = bellman_errors(load(CASES / f"{name}.toml"), 4000, "normalized")
    assert (np.abs(errors.mean(axis=1)) < 4 * errors.std(axis=1) / np.sqrt(4000) + 1e-4).all()


@pytest.mark.parametrize("name", ["full_every_term", "infinite_average", "infinite_discounted"])
def test_without_noise_the_bellman_equation_holds_on_every_step(name):
    problem = load(CASES / f"{name}.toml", Sigma_W=0, Sigma_W_common=0)
    assert np.abs(bellman_errors(problem, 20, "physical")).max() < 1e-3  # rows are float32


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FINITE, "infinite_discounted", "types_infinite"])
def test_the_mean_first_value_is_minus_the_optimal_cost(name):
    problem = load(CASES / f"{name}.toml")
    first = OptimalValues(problem).value(Batch(problem, 4000).reset(list(range(4000))))
    assert abs(first.mean() + solve(problem).optimal_cost) < 4 * first.std() / np.sqrt(4000)


def test_advantages_add_up_to_the_regret_and_so_do_its_parts():
    problem = load(CASES / "full_every_term.toml", Sigma_X=0, Sigma_X_common=0)
    problem = problem.replace(Sigma_W=0, Sigma_W_common=0)
    policy, values = LinearPolicy(problem, k=0.3), OptimalValues(problem)
    batch, regret = Batch(problem), 0.0
    rows = batch.reset([0])
    for t, actions in enumerate(rollout(policy, problem).actions / batch.layout.action_scale):
        regret -= problem.discount**t * values.advantage(rows[0], actions)
        rows = batch.step(actions[None]).rows
    assert regret == pytest.approx(policy.cost() - solve(problem).optimal_cost, rel=1e-5)

    result = score("zero", CASES / "types_full.toml", episodes=20)
    assert result.individual + result.collective == pytest.approx(result.regret)
    assert result.by_step.sum() == pytest.approx(result.regret)


def test_batches_may_be_flat_and_mix_steps():
    problem = load("DemandResponse")
    values, batch = OptimalValues(problem), Batch(problem, 2)
    actions = np.random.default_rng(0).uniform(-1, 1, (2, problem.n_agents, 1))
    rows = np.array([batch.reset([0, 1]), batch.step(actions).rows, batch.step(actions).rows])
    together = values.action_value(rows.reshape(3, 2, -1), np.tile(actions[..., 0], (3, 1, 1)))
    alone = [[values.action_value(row[i], actions[i]) for i in range(2)] for row in rows]
    np.testing.assert_allclose(together, alone)


def test_bad_input_is_refused():
    values, rows = OptimalValues("Coupled"), Batch("Coupled").reset([0])[0]
    with pytest.raises(MfgymError, match="full observation"):
        OptimalValues("CoupledNoisy")
    with pytest.raises(MfgymError, match="whole team"):
        values.value(rows[0])
    with pytest.raises(MfgymError, match="action: expected shape"):
        values.advantage(rows, np.zeros(3))
    with pytest.raises(MfgymError, match="units='normalized'"):
        values.value(Batch("Coupled", units="physical").reset([0]))
