"""Our VDN and QMIX."""

import itertools

import pytest
from places import ROOT
from suite_trainers import run

from mfgym.suite import LEVELS

torch = pytest.importorskip("torch")


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return pytest.importorskip("baselines.value_decomposition")


@pytest.mark.parametrize("seed", range(3))
def test_each_agents_best_action_is_the_teams_best_joint_action(module, seed):
    torch.manual_seed(seed)
    agents, size, actions = 3, 2, 4
    agent = module.Agent(size, (actions,), module.Settings(hidden_size=8, smoothing=0.5))
    team = module.Team(agent, module.MonotonicMixer(agents, size, 5))
    for weights in team.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    observations = torch.randn(1, agents, size)
    joint = torch.tensor(list(itertools.product(range(actions), repeat=agents)))
    values = team(observations.expand(len(joint), -1, -1), joint)
    assert joint[values.argmax()].tolist() == team.agent(observations[0]).argmax(dim=-1).tolist()


def test_smoothing_shares_between_neighbours_on_the_grid_and_can_be_switched_off(module):
    corner = module.smoothing_matrix((3, 4), width=2.0)[:, 0].view(3, 4)
    bell = torch.distributions.Normal(0.0, 2.0).log_prob(torch.arange(4)).exp()
    nearness = torch.outer(bell[:3], bell)
    assert torch.allclose(corner, nearness / nearness.sum())
    assert torch.equal(module.smoothing_matrix((21, 21), width=0), torch.eye(441))


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["vdn", "qmix"])
def test_it_learns(module, learner):
    result = run(getattr(module, learner), "Coordination1", budget=80_000, seed=100, episodes=10)
    assert result["score"]["relative_regret"] < 0.25 * LEVELS["Coordination1"].zero_regret
    assert result["agent_steps"] <= 80_000 and not result["help"]


def test_a_level_with_too_many_actions_is_not_run(module):
    assert "21^8 actions" in run(module.vdn, "Dimension2", budget=1000)["not_run"]
