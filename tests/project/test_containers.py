"""Any mapping or sequence does where a dict or a list does."""

from collections import UserDict, UserList, deque
from types import MappingProxyType

import gymnasium as gym
import numpy as np
import pytest
from omegaconf import OmegaConf

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.envs import Batch

KEYS = {
    "horizon": 5,
    "A": [[1, 0.1], [0, 0.9]],
    "B": [[0], [0.1]],
    "Q": 1,
    "R": 1,
    "Sigma_X": 1,
    "x_ref": [1, 2],
    "state_labels": ["position", "speed"],
    "types": [{"n_agents": 2, "name": "car"}, {"n_agents": 1, "name": "bus", "R": [[2]]}],
}
RING = {"graph": {"edges": [[0, 1], [1, 2]]}, "rounds": 2}


def rebuilt(mapping, sequence):
    def convert(value):
        if isinstance(value, dict):
            return mapping({key: convert(each) for key, each in value.items()})
        return sequence(map(convert, value)) if isinstance(value, list) else value

    return convert


@pytest.fixture(
    params=[OmegaConf.create, rebuilt(UserDict, UserList), rebuilt(MappingProxyType, deque)],
    ids=["omegaconf", "user", "proxy"],
)
def other(request):
    return request.param


def test_a_problem(other):
    problem = mfgym.load(KEYS)
    assert mfgym.load(other(KEYS)) == mfgym.Problem(**other(KEYS)) == problem
    assert mfgym.load(other(KEYS)).to_dict() == problem.to_dict()
    assert problem.replace(x_ref=other([3, 4])) == problem.replace(x_ref=range(3, 5))
    keys = {key: value for key, value in KEYS.items() if key != "horizon"}
    sampled = [mfgym.Problem.from_continuous(0.1, steps=4, **each) for each in (keys, other(keys))]
    assert sampled[0] == sampled[1]
    with pytest.raises(mfgym.MfgymError, match=r"A\[1\].*ragged"):
        problem.replace(A=other([[1, 0], [1]]))


def test_an_envs_keywords_start_and_actions(other):
    start, action = {"state": [[1, 2], [3, 4], [5, 6]], "step": 1}, [0.1, 0.2, 0.3]
    keywords = {"problem": KEYS, "consensus": RING, "scaled_for": KEYS}

    def played(convert):
        env = mfgym.envs.MeanFieldEnv(**convert(keywords))
        env.reset(seed=0, options=convert(start))
        return env.step(convert(action))[0]

    assert np.array_equal(played(other), played(lambda value: value))


def test_the_spec_of_an_env_from_a_config_is_json():
    config = OmegaConf.create({"problem": KEYS, "x_ref": [0, 1], "consensus": RING})
    env = gym.make("mfgym/MeanFieldLQG-v0", **config)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert np.array_equal(env.reset(seed=0)[0], again.reset(seed=0)[0])


def test_seeds_masks_and_actions_by_agent(other):
    batch = Batch(KEYS, 2)
    expected = batch.reset([3, 4])
    assert np.array_equal(batch.reset(other([3, 4]), other([True, True])), expected)
    env = mfgym.parallel_env(KEYS)
    actions = {name: [0.1] for name in env.possible_agents}
    rewards = [(env.reset(seed=0), env.step(each))[1][1] for each in (actions, other(actions))]
    assert rewards[0] == rewards[1]


@pytest.mark.slow
def test_scoring(other):
    def regrets(convert):
        problem = mfgym.load("Coupled", n_agents=3, horizon=4)
        linear = mfgym.LinearPolicy(problem, convert([[-0.1]]), convert([[-0.2]]), convert([0.5]))

        def policy(observation):
            return convert([-0.1 * float(observation[0])])

        policy.env_options = convert({"units": "neutral", "consensus": RING})
        compared = mfgym.compare(convert({"idle": "zero"}), problem, 2).scores["idle"]
        swept = mfgym.sweep_population("zero", problem, convert([2]), 2)[2]
        by_type = mfgym.score(convert({"agent": "selfish"}), problem, 2)
        scores = mfgym.score(linear, problem, 2), mfgym.score(policy, problem, 2)
        return [each.regret for each in (*scores, compared, swept, by_type)]

    assert regrets(other) == regrets(lambda value: value)


def test_tracked_envs():
    envs = [Batch(KEYS, track_regret=True) for _ in range(2)]
    for env in envs:
        env.reset()
        for _ in range(5):
            env.step(np.zeros((1, 3, 1)))
    assert mfgym.tracked_score(deque(envs)).episodes == 2


def test_a_sweep(other, tmp_path, in_process):
    options = {"tasks": ["Coupled"], "policies": ["zero"], "seeds": [1], "episodes": 2}
    options |= {"overrides": {"A": [[0.5]], "horizon": 3}, "progress": False}
    first = run_benchmark(tmp_path, **other(options))
    assert run_benchmark(tmp_path, **options) == first and len(in_process) == 1
