"""The analytic policies' `predict`: shapes, state, and what each agent may read."""

import numpy as np
import pytest
from places import CASES

from mfgym.envs import Batch
from mfgym.errors import MfgymError
from mfgym.policies import PrintedPolicy, RandomPolicy, RiccatiPolicy
from mfgym.problem import load

NAMES = ["full_every_term", "types_noisy", "noisy_mean_observation", "infinite_noisy_average"]


def history(problem, steps=3):
    """Rows (steps, 2 envs, n, row_size) under zero actions."""
    batch = Batch(problem, 2)
    rows = [batch.reset([0, 1])]
    rows += [batch.step(np.zeros((2, problem.n_agents, problem.du))).rows for _ in range(steps - 1)]
    return np.array(rows)


def run(policy, observations):
    state, actions = None, []
    for observation in observations:
        action, state = policy.predict(observation, state)
        actions.append(action)
    return np.array(actions)


@pytest.mark.parametrize("name", NAMES)
def test_all_observation_shapes_give_the_same_actions(name):
    problem = load(CASES / f"{name}.toml")
    policy, rows = RiccatiPolicy(problem), history(problem)
    actions = run(policy, rows)
    assert actions.shape == (3, 2, problem.n_agents, problem.du)
    np.testing.assert_allclose(run(policy, rows.reshape(3, 2, -1)), actions.reshape(3, 2, -1))
    np.testing.assert_allclose(run(policy, rows[:, 1].reshape(3, -1)), actions[:, 1].reshape(3, -1))
    np.testing.assert_allclose(run(policy, rows[:, 1, -1]), actions[:, 1, -1])


@pytest.mark.parametrize("sharing", ["mean_field", "mean_observation", "none"])
def test_an_action_does_not_depend_on_another_agents_row(sharing):
    problem = load(CASES / "types_noisy.toml", sharing=sharing)
    policy, rows = RiccatiPolicy(problem), history(problem)
    changed = rows.copy()
    changed[:, :, 1:, policy.layout.fields["own"]] += 1
    before, after = run(policy, rows), run(policy, changed)
    np.testing.assert_array_equal(before[:, :, 0], after[:, :, 0])
    assert not np.allclose(before[:, :, 1:], after[:, :, 1:])


@pytest.mark.parametrize("kind", [RiccatiPolicy, PrintedPolicy])
@pytest.mark.parametrize("name", ["types_noisy", "infinite_noisy_average"])
def test_episode_start_resets_only_its_own_env(kind, name):
    problem = load(CASES / f"{name}.toml")
    policy, teams = kind(problem), history(problem).reshape(3, 2, -1)
    expected = run(policy, teams)
    _, state = policy.predict(teams[0])
    kept = state[0].copy()
    actions, _ = policy.predict([teams[0, 0], teams[1, 1]], state, np.array([True, False]))
    np.testing.assert_allclose(actions, [expected[0, 0], expected[1, 1]], atol=1e-12)
    np.testing.assert_array_equal(state[0], kept)


def test_random_actions_fill_the_action_space():
    policy = RandomPolicy("Swarm", units="physical")
    actions, _ = policy.predict(np.zeros((2000, policy.layout.row_size)))
    reach = np.abs(actions).max(axis=0) / policy.layout.action_bound
    assert np.all((0.99 < reach) & (reach <= 1))


def test_mistakes_are_named():
    policy = RiccatiPolicy("CoupledNoisy")
    rows = history(policy.problem)[0, 0]
    with pytest.raises(MfgymError, match="observation: expected"):
        policy.predict(rows[:, 1:])
    with pytest.raises(MfgymError, match="state: expected"):
        policy.predict(rows, policy.predict(rows[0])[1])
    with pytest.raises(MfgymError, match="Sigma_V"):
        PrintedPolicy("Coupled")
    with pytest.raises(MfgymError, match="sharing"):
        PrintedPolicy(load("CoupledNoisy", sharing="none"))
