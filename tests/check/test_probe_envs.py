"""The probes reach a learner through every interface that a task offers."""

import pickle

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from mfgym import MfgymError
from mfgym.check.pairing import Units
from mfgym.check.returns import Terminal, Timeout
from mfgym.check.training import ProbeTask
from mfgym.check.verdict import PROBES

every_probe = pytest.mark.parametrize("probe", [each(0.5) for each in PROBES], ids=lambda p: p.name)
ACTIONS = np.linspace(-1, 1, 16).reshape(8, 2).astype(np.float32)  # for two episodes


def task_for(probe):
    return ProbeTask(probe, seed=0, budget=1000)


def in_pettingzoo(probe):
    """The observations before each step, the agents' rewards, and how each step ended."""
    task = task_for(probe)
    env, steps = task.parallel_env(), []
    observations, _ = env.reset(seed=3)
    for actions in ACTIONS:
        after, rewards, terminated, truncated, _ = env.step(
            dict(zip(env.agents, actions, strict=True))
        )
        ends = terminated["agent_0"], truncated["agent_0"]
        steps.append((list(observations.values()), list(rewards.values()), ends))
        observations = after if env.agents else env.reset()[0]
    assert task.steps_used == 16
    return map(np.array, zip(*steps, strict=True))


@every_probe
def test_a_seed_gives_the_same_episodes_for_the_team_as_for_its_agents(probe):
    observations, rewards, ends = in_pettingzoo(probe)
    assert ends[3].tolist() == ends[7].tolist() == [probe.terminates, not probe.terminates]
    assert ends.sum() == 2
    task = task_for(probe)
    env = task.vector_env(1, autoreset_mode="SameStep")
    seen, _ = env.reset(seed=3)
    for t, actions in enumerate(ACTIONS):
        assert np.array_equal(seen.ravel(), observations[t].ravel())
        env = pickle.loads(pickle.dumps(env))
        seen, reward, *_ = env.step(actions[None])
        assert reward[0] == pytest.approx(rewards[t].mean())


@pytest.mark.slow
@every_probe
def test_and_in_stable_baselines_and_torchrl(probe):
    pytest.importorskip("torchrl")
    import torch

    observations, rewards, _ = in_pettingzoo(probe)
    task = task_for(probe)
    slots, batched = task.agent_vec_env(), task.torchrl_env(seed=3)
    slots.seed(3)
    seen, tensors = slots.reset(), batched.reset()
    for t, actions in enumerate(ACTIONS):
        assert np.array_equal(seen, observations[t])
        assert np.array_equal(tensors["agent", "observation"][0], observations[t])
        seen, reward, *_ = slots.step(actions[:, None])
        tensors["agent", "action"] = torch.tensor(actions).reshape(1, 2, 1)
        stepped, tensors = batched.step_and_maybe_reset(tensors)
        for paid in (reward, stepped["next", "agent", "reward"].ravel()):
            np.testing.assert_allclose(paid, rewards[t], rtol=1e-5)


@pytest.mark.slow
@every_probe
def test_the_jax_env_follows_the_same_script(probe):
    jax = pytest.importorskip("jax")
    task = task_for(probe)
    env, core = task.jax_env(steps=10, history=1), task.parallel_env(history=1)._core
    rng, simulator = np.random.default_rng(0), core.simulator
    draws = rng.normal(size=(5, probe.draw_size, 1, 2))
    given = iter(draws)
    simulator._draw = lambda mask: next(given)
    state, observations = env.start(draws[0]), core.reset([0])
    for actions, draw in zip(ACTIONS[:4, :, None], draws[1:], strict=True):
        np.testing.assert_allclose(env.rows(state), observations[0], atol=1e-5)
        state, reward, _ = env.advance(state, actions, draw)
        step = core.step(actions[None])
        observations = step.rows
        np.testing.assert_allclose(reward, step.agent_rewards[0], atol=1e-5)
    np.testing.assert_allclose(env.rows(state), observations[0], atol=1e-5)
    if isinstance(probe, Terminal):  # whose next episode begins with minus the last deposit
        before = state._replace(t=state.t - 1)
        first, _, _, done, info = env.step(jax.random.key(0), before, actions)
        assert done and info["truncated"] == isinstance(probe, Timeout)
        np.testing.assert_allclose(first[:, 4], -info["final_rows"][:, 4])


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
def test_its_spaces_hold_the_box_or_the_grid():
    task = task_for(Units(0.5))
    env = task.env()
    check_env(env, skip_render_check=True)
    assert env.action_space.high.tolist() == [4, 4]
    discrete = task.env(action_levels=9)
    env.reset(seed=0)
    discrete.reset(seed=0)
    assert env.step(np.full(2, 0.25))[1] == discrete.step(np.full(2, 5))[1] != 0
    assert env.step(0.5 * Units.best(env.reset(seed=0)[0]))[1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "use",
    [
        lambda task: task.env(n_agents=3),
        lambda task: task.env(track_regret=True),
        lambda task: task.parallel_env(reward="difference"),
        lambda task: task.env().reset(options={"state": np.ones((2, 1))}),
        lambda task: task.model(),
        lambda task: task.score("zero"),
        lambda task: task.evaluation,
    ],
)
def test_what_has_no_meaning_on_a_probe_is_refused(use):
    with pytest.raises(MfgymError, match="probe|a check"):
        use(task_for(Units()))


@every_probe
def test_and_in_the_envs_of_epymarl_and_mappo(probe):
    observations, rewards, ends = in_pettingzoo(probe)
    task = task_for(probe)
    by_tuple, shared = task.tuple_env(action_levels=None), task.share_env(common_reward=False)
    shared.seed(3)
    seen = by_tuple.reset(seed=3)[0], shared.reset()[0]
    for t, actions in enumerate(ACTIONS[:4]):
        assert np.array_equal(seen, [observations[t]] * 2)
        first, second = by_tuple.step(actions), shared.step(actions)
        assert first[1] == second[2].ravel().tolist() == rewards[t].tolist()
        assert first[4].get("episode_limit", False) == second[4][0]["bad_transition"] == ends[t, 1]
        seen = first[0], second[0]
