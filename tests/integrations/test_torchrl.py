"""The TorchRL env and TensorDict policies. These run on both the new TorchRL and BenchMARL's."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from places import CASES
from tensordict.nn import NormalParamExtractor, TensorDictModule, TensorDictSequential
from torchrl.data import Unbounded
from torchrl.envs import GymEnv, InitTracker, ParallelEnv, TensorDictPrimer, check_env_specs
from torchrl.envs.utils import ExplorationType, set_exploration_type
from torchrl.modules import GRUModule, MultiAgentMLP, ProbabilisticActor, TanhNormal

import mfgym
from mfgym import TASKS, MfgymError, load, score, torchrl_env
from mfgym.scoring.episodes import episode_seed

TYPES = load(CASES / "types_noisy.toml")
SMALL = load("CoupledNoisy", n_agents=3, horizon=6)
NEW = {"units": "neutral", "reward_scale": "auto", "track_regret": True}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, NEW, {**NEW, "action_levels": 5}, {"action_levels": 3, "joint_levels": True}],
    ids=["plain", "new", "levels", "joint"],
)
@pytest.mark.parametrize("task", TASKS)
def test_specs(task, options):
    check_env_specs(torchrl_env(task, 3, **options))


def by_agent(rollout, env, *key):
    return torch.cat([rollout[(*key[:-1], group, key[-1])] for group in env.group_map], 2).numpy()


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, 5])
@pytest.mark.parametrize("task", [*TASKS, TYPES], ids=[*TASKS, "types"])
def test_it_plays_the_vector_envs_episodes(task, levels):
    options = {**NEW, "action_levels": levels, "episode_steps": 3}
    env = torchrl_env(task, 2, seed=7, **options)
    theirs = gym.make_vec(
        "mfgym/MeanFieldLQG-v0", 2, problem=task, autoreset_mode="Disabled", **options
    )
    rollout = env.rollout(6, break_when_any_done=False)
    actions = by_agent(rollout, env, "action").reshape(2, 6, -1)
    for t in range(6):
        if t % 3 == 0:
            first = theirs.reset(seed=None if t else 7)[0]
            np.testing.assert_array_equal(rollout["state"][:, t], first)
        obs, rewards, terminated, truncated, info = theirs.step(actions[:, t])
        step = rollout["next"][:, t]
        np.testing.assert_array_equal(
            by_agent(rollout, env, "next", "observation")[:, t].reshape(2, -1), obs
        )
        np.testing.assert_allclose(
            by_agent(rollout, env, "next", "reward")[:, t, -1, 0], rewards, 1e-6
        )
        np.testing.assert_allclose(step["info", "regret"][:, 0], info["regret"], 1e-6)
        np.testing.assert_array_equal(step["terminated"][:, 0], terminated)
        np.testing.assert_array_equal(step["truncated"][:, 0], truncated)
    assert mfgym.tracked_score(env).regret == mfgym.tracked_score(theirs).regret


def test_a_partial_reset_and_a_chosen_start():
    env = torchrl_env("Coupled", 3, seed=0, units="physical")
    stepped = env.rollout(2)["next"][:, -1].exclude(("agent", "reward"))
    before = stepped["state"].clone()
    stepped["_reset"] = torch.tensor([[False], [True], [False]])
    left = env.reset(stepped)["agent", "observation"][:, 0, -1]
    assert left.tolist() == [48, 50, 48] and env.batch.simulator.t.tolist() == [2, 0, 2]
    assert before[0, -1] == 48
    placed = env.reset(options={"state": np.full((30, 1), 5.0)})
    assert (placed["agent", "observation"][..., 0] == 5).all()


def test_only_envs_that_have_ended_can_sit_a_step_out():
    env = torchrl_env(SMALL, 2, seed=0, track_regret=True)
    ahead = env.rollout(2)["next"][:, -1].exclude(("agent", "reward"))
    apart = env.reset(ahead.set("_reset", torch.tensor([[False], [True]])))
    with pytest.raises(MfgymError, match="all envs move together"):
        env.step(env.rand_action(apart.clone()).set("_step", torch.tensor([True, False])))
    env.rollout(
        9, tensordict=apart, auto_reset=False, break_when_any_done=False, break_when_all_done=True
    )
    assert mfgym.tracked_score(env).episodes == 2


def test_envs_in_worker_processes_are_scored_and_carry_on():
    env = ParallelEnv(2, partial(torchrl_env, SMALL, track_regret=True), mp_start_method="fork")
    try:
        for episodes in (2, 4):
            env.rollout(6)
            assert mfgym.tracked_score(env).episodes == episodes
    finally:
        env.close()


def test_a_joint_index_counts_through_the_components():
    rewards = []
    for joint, action in ((True, torch.full((1, 2), 7)), (False, torch.tensor([[[2, 1]] * 2]))):
        env = torchrl_env("Swarm", n_agents=2, seed=0, action_levels=3, joint_levels=joint)
        group = next(iter(env.group_map))
        rewards.append(env.step(env.reset().set((group, "action"), action))["next", "state"])
    assert rewards[0].equal(rewards[1])


def mlp(env, group, **options):
    network = MultiAgentMLP(
        env.batch.row_size, 2 * env.problem.du, len(env.group_map[group]), depth=1, **options
    )
    keys = [(group, "loc"), (group, "scale")]
    module = TensorDictModule(
        torch.nn.Sequential(network, NormalParamExtractor()), [(group, "observation")], keys
    )
    return ProbabilisticActor(module, keys, [(group, "action")], distribution_class=TanhNormal)


class Recurrent(TensorDictModule):
    def __init__(self, env, group):
        cell, head = torch.nn.GRUCell(env.batch.row_size, 4), torch.nn.Linear(4, env.problem.du)

        def step(obs, hidden):
            hidden = cell(obs.flatten(0, 1), hidden.flatten(0, 1)).reshape(hidden.shape)
            return head(hidden), hidden

        keys = [(group, "observation"), (group, "hidden")]
        super().__init__(step, keys, [(group, "action"), ("next", group, "hidden")])
        self.spec = {(group, "hidden"): Unbounded((len(env.group_map[group]), 4))}

    def make_tensordict_primer(self):
        return TensorDictPrimer(self.spec, expand_specs=True)


def team_gru(env, group):
    n, du = env.problem.n_agents, env.problem.du
    gru = GRUModule(
        input_size=n * env.batch.row_size, hidden_size=n * du, in_key="state", out_key="h"
    )
    mine = env.problem.slices[list(env.group_map).index(group)]
    head = TensorDictModule(lambda h: h.reshape(-1, n, du)[:, mine], ["h"], [(group, "action")])
    return TensorDictSequential(gru, head) if mine.start == 0 else head


POLICIES = {
    "shared": lambda env, group: mlp(env, group, centralized=False, share_params=True),
    "unshared": lambda env, group: mlp(env, group, centralized=False, share_params=False),
    "central": lambda env, group: mlp(env, group, centralized=True, share_params=False),
    "recurrent": Recurrent,
    "team gru": team_gru,
}


@pytest.mark.slow
@pytest.mark.parametrize("problem", [SMALL, TYPES], ids=["one type", "types"])
@pytest.mark.parametrize("name", POLICIES)
def test_score_is_torchrls_own_rollout(name, problem):
    torch.manual_seed(0)
    base = torchrl_env(problem, 4, **NEW)
    policy = TensorDictSequential(*(POLICIES[name](base, group) for group in base.group_map))
    env = base.append_transform(InitTracker())
    for part in policy.modules():
        if hasattr(part, "make_tensordict_primer"):
            env.append_transform(part.make_tensordict_primer())
    base._seeds = [episode_seed(0, i) for i in range(4)]
    with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
        env.rollout(problem.stages, policy)
    result = score(policy, problem, 4, **NEW)
    np.testing.assert_allclose(
        result.episode_regrets, mfgym.tracked_score(env).episode_regrets, 1e-5
    )
    assert result.centralised == (name in ("central", "team gru"))


def test_exploration_is_scored_on_request_and_repeats():
    torch.manual_seed(0)
    policy = POLICIES["shared"](torchrl_env(SMALL), "agent")
    first, again = (score(policy, SMALL, 5, deterministic=False).regret for _ in range(2))
    assert first == again > score(policy, SMALL, 5).regret


def test_a_policy_made_for_the_gym_wrapper_reads_the_flat_observation():
    network = torch.nn.Linear(12, 3)
    policy = TensorDictModule(network, ["observation"], ["action"])
    assert score(policy, SMALL, 3).regret == pytest.approx(score(network, SMALL, 3).regret, 1e-5)


def test_a_modules_own_reset_clears_its_memory_and_never_its_weights():
    class Integral(torch.nn.Module):
        total = 1.0

        def reset(self):
            self.total = 0.0

        def forward(self, observations):
            self.total = self.total + observations[..., :1]
            return -0.05 * self.total

    class Reinitialising(torch.nn.Linear):
        def reset(self):
            self.reset_parameters()

    keys = [("agent", "observation")], [("agent", "action")]
    for module in (Integral(), Reinitialising(mfgym.Layout(SMALL).row_size, 1).eval()):
        expected = score(module, SMALL, 3).regret
        assert score(TensorDictModule(module, *keys), SMALL, 3).regret == pytest.approx(
            expected, 1e-4
        )


def test_mistakes_are_named():
    with pytest.raises(MfgymError, match="another name"):
        torchrl_env("Coupled", agent_name="state")
    with pytest.raises(MfgymError, match="action_levels: 65 .* 4,096"):
        torchrl_env("Swarm", action_levels=65, joint_levels=True)
    with pytest.raises(MfgymError, match="Pass the action_levels"):
        keys = [("agent", "observation")], [("agent", "action")]
        score(TensorDictModule(lambda obs: obs.argmax(-1), *keys), SMALL)
    with pytest.raises(MfgymError, match="under the key"):
        score(TensorDictModule(lambda obs: obs, [("agent", "observation")], ["out"]), SMALL)


@pytest.mark.parametrize("frame_skip", [1, 3])
def test_torchrls_own_gym_env_opens_our_ids(frame_skip):
    env = GymEnv("mfgym/Coupled-v0", frame_skip=frame_skip, n_agents=4)
    env.set_seed(3)
    rollout, plain = env.rollout(2), gym.make("mfgym/Coupled-v0", n_agents=4)
    plain.reset(seed=3)  # as set_seed does
    plain.reset()
    for _ in range(frame_skip):
        observation, *_ = plain.step(rollout["action"][0].numpy())
    np.testing.assert_array_equal(rollout["next", "observation"][0], observation)


def test_reset_takes_a_seed_and_drops_no_keyword():
    env = torchrl_env(SMALL, 2).append_transform(InitTracker())
    expected = torchrl_env(SMALL, 2, seed=5).reset()["state"]
    assert torch.equal(env.reset(seed=5)["state"], expected)
    assert not torch.equal(env.reset()["state"], expected)
    with pytest.raises(MfgymError, match="'sead'.*seed and options"):
        env.reset(sead=5)
