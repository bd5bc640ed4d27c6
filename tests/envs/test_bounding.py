"""A mixer's state is tanh(all observations / 4), and nothing else changes."""

import numpy as np
import pytest

import mfgym
from mfgym import MfgymError
from mfgym.envs import Batch
from mfgym.suite import Task

LEVEL = "Stability3"  # whose states grow without bound


def in_pettingzoo(**options):
    """The last observations and state of an episode without actions."""
    pytest.importorskip("pettingzoo")
    env = mfgym.parallel_env(LEVEL, units="neutral", episode_steps=12, **options)
    env.reset(seed=0)
    while env.agents:
        observations = env.step(dict.fromkeys(env.agents, 0.0))[0]
    is_bounded = any(options.values())
    assert env.state() in env.state_space and (env.state_space.high.max() == 1) == is_bounded
    return np.array(list(observations.values())), env.state()


def in_share_env(**options):
    env = mfgym.share_env(LEVEL, **options)
    env.seed(0)
    env.reset()
    for _ in range(12):
        observations, shared, *_ = env.step(np.zeros(4))
    return observations, shared[0]


def in_torchrl(**options):
    pytest.importorskip("torchrl")
    env = mfgym.torchrl_env(LEVEL, units="neutral", seed=0, **options)
    env.reset()
    for _ in range(12):
        last = env.step(env.full_action_spec.zero())["next"][0]
    return last["agent", "observation"].numpy(), last["state"].numpy()


@pytest.mark.parametrize("play", [in_pettingzoo, in_share_env, in_torchrl])
def test_each_env_with_a_state_can_bound_it(play):
    observations, state = play()
    assert np.array_equal(state, observations.ravel()) and abs(state).max() > 4
    expected = pytest.approx(np.tanh(state / 4))
    same, bounded = play(bounded_state=True)
    assert np.array_equal(same, observations) and bounded == expected
    for options in ({}, {"bounded_state": True}):
        seen, joined = play(bounded_observations=True, **options)
        assert seen.ravel() == expected and joined == expected


def test_a_history_is_bounded_once():
    plain, bounded = (
        Batch(LEVEL, history=2, bounded_observations=is_on) for is_on in (False, True)
    )
    assert bounded.reset([0]) == pytest.approx(np.tanh(plain.reset([0]) / 4))
    for _ in range(3):
        rows, expected = (each.step(np.zeros((1, 4, 1))).rows for each in (bounded, plain))
        assert rows == pytest.approx(np.tanh(expected / 4)) and rows[0, 0] in bounded.row_space


def test_a_policy_is_scored_on_the_bounded_observations_that_it_learned_from():
    task = Task("Coordination1")
    env = task.tuple_env(action_levels=None, bounded_observations=True)
    env.reset()
    env.step(np.zeros(4))
    result = task.score(lambda row: -0.4 * np.arctanh(row[..., :1]))
    expected = mfgym.score(lambda row: -0.1 * row[..., :1], "Coordination1", units="neutral")
    assert result.regret == pytest.approx(expected.regret, rel=1e-4)
    assert not result.notes


def test_what_the_bound_would_spoil_is_refused():
    for key in ("bounded_state", "bounded_observations"):
        with pytest.raises(MfgymError, match=f'{key}: .*units="neutral"'):
            mfgym.share_env("SpaceHeaters", units="physical", **{key: True})
    with pytest.raises(MfgymError, match="bounded_observations: RiccatiPolicy.*Leave"):
        mfgym.score("riccati", "Coupled", bounded_observations=True)
    with pytest.raises(MfgymError, match="bounded_state: .*Use bounded_observations"):
        Task("Credit1").tuple_env(bounded_state=True)
