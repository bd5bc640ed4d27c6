"""Networks are played as their authors would evaluate them, and are left as they were."""

import copy
import functools
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

import mfgym
from mfgym import load, score

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
SMALL = load("Coupled", n_agents=4, horizon=8)


class Explorer(nn.Module):
    """In training mode it has dropout, running statistics, noise, and unmerged weights."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1, bias=False))
        self.body[2].weight.data = torch.tensor([[-0.1, 0.0, 0.0]])
        self.settings, self.merged = SimpleNamespace(spread=0.3), False

    def train(self, mode=True):
        self.settings.spread = 0.3 * mode
        if self.merged == mode:
            self.body[2].weight.data[0, 0] += 0.123 if mode else -0.123
            self.merged = not mode
        return super().train(mode)

    def forward(self, rows):
        mean = self.body(rows)
        return mean + self.settings.spread * torch.randn_like(mean)

    def act(self, rows):
        with torch.no_grad():
            return self.forward(torch.as_tensor(rows)).numpy()


class Calling(mfgym.Policy):
    def __init__(self, function):
        self.function = function

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        with torch.no_grad():
            return self.function(torch.as_tensor(observation)), None


class Slotted:
    __slots__ = ("networks",)

    def __call__(self, rows):
        return self.networks["actor"][0].act(rows)


def in_slots(network):
    holder = Slotted()
    holder.networks = {"actor": [network]}
    return holder


def in_a_library(network):
    """No search of the user's objects leads to it."""
    sys.network_under_test = network
    return lambda rows: sys.network_under_test(torch.as_tensor(rows))


def in_a_thread_local(network):
    local = threading.local()
    local.network = network
    return lambda rows: local.network.act(rows)


HOLDERS = {
    "bare": lambda network: network,
    "a method": lambda network: network.act,
    "a closure": lambda network: lambda rows: network(torch.as_tensor(rows)),
    "a Policy": Calling,
    "a Policy that calls a method": lambda network: Calling(network.act),
    "slots, a dict and a list": in_slots,
    "a partial": lambda network: functools.partial(Explorer.act, network),
    "a dict by type": lambda network: {"agent": network},
    "a library's global": in_a_library,
    "a Policy, by a library's global": lambda network: Calling(in_a_library(network)),
    "a thread's own data": in_a_thread_local,
    "a compiled module in a Policy": lambda network: Calling(
        torch.compile(network, backend="eager")
    ),
}


@pytest.fixture
def network():
    network = Explorer()
    network.body[1].eval()  # modes may differ within a network
    yield network
    vars(sys).pop("network_under_test", None)


def state_of(network):
    values = {name: each.tolist() for name, each in network.state_dict().items()}
    modes = [part.training for part in network.modules()]
    return values, modes, network.merged, network.settings.spread


EXPECTED = score(lambda row: -0.223 * row[:1], SMALL, 2).regret


@pytest.mark.slow
@pytest.mark.parametrize("holder", HOLDERS)
def test_it_is_evaluated_wherever_it_is_held_and_then_is_as_it_was(holder, network):
    policy, before = HOLDERS[holder](network), state_of(network)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert score(policy, SMALL, 2).regret == pytest.approx(EXPECTED, rel=1e-4)
        assert "global hooks" not in str(warnings.filters)
    assert state_of(network) == before and not nn.modules.module._global_forward_pre_hooks


@pytest.mark.slow
@pytest.mark.parametrize("holder", ["bare", "a closure", "a Policy", "a library's global"])
def test_a_stochastic_score_keeps_the_mode_and_still_writes_nothing(holder, network):
    before = state_of(network)
    result = score(HOLDERS[holder](network), SMALL, 2, deterministic=False)
    assert result.regret > 1.2 * EXPECTED and state_of(network) == before


def test_an_error_leaves_it_as_it_was_too(network):
    before = state_of(network)
    with pytest.raises(ZeroDivisionError):
        score(Calling(lambda rows: network(rows) + 1 / 0), SMALL, 2)
    assert state_of(network) == before


def test_two_threads_can_score_one_network(network):
    before, started, finished = state_of(network), threading.Event(), threading.Event()

    def slow(rows):
        started.set()
        assert finished.wait(60)
        return network(rows)

    def fast(rows):
        assert started.wait(60)
        return network(rows)

    with ThreadPoolExecutor(2) as pool:
        first, second = (pool.submit(score, Calling(each), SMALL, 2) for each in (fast, slow))
        first.add_done_callback(lambda _: finished.set())
    assert first.result().regret == second.result().regret == pytest.approx(EXPECTED, rel=1e-4)
    assert state_of(network) == before


def test_another_threads_network_stays_in_training_mode(network):
    modes = []

    def train():
        network(torch.zeros(4, 3))
        modes.append(network.training)

    sys.network_under_test = train  # so that the policy does not hold the network

    def train_meanwhile(rows):
        thread = threading.Thread(target=sys.network_under_test)
        thread.start()
        thread.join()
        return 0 * rows[:, :1]

    score(Calling(train_meanwhile), SMALL, 1)
    assert modes and all(modes)


def test_a_model_that_sets_its_own_mode_gets_it_back():
    sb3 = pytest.importorskip("stable_baselines3")
    from mfgym.training import AgentVecEnv

    model = sb3.PPO("MlpPolicy", AgentVecEnv(SMALL))
    for policy in (model, lambda row: model.predict(row, deterministic=True)[0]):
        score(policy, SMALL, 1)
        assert all(part.training for part in model.policy.modules())


def plain():
    network = nn.Sequential(nn.Dropout(), nn.Linear(3, 1, bias=False))
    network[1].weight.data = torch.tensor([[-0.223, 0.0, 0.0]])
    return network


def exported():
    return torch.export.export(plain().eval(), (torch.zeros(3),)).module()


@pytest.mark.parametrize(
    "make",
    [
        exported,
        lambda: nn.Sequential(exported(), nn.Dropout()),
        lambda: torch.jit.freeze(torch.jit.script(plain().eval())),
        lambda: Calling(torch.jit.script(plain())),
        lambda: torch.fx.symbolic_trace(plain()),
    ],
)
def test_exported_and_scripted_networks_are_scored(make):
    assert score(make(), SMALL, 2).regret == pytest.approx(EXPECTED, rel=1e-4)


@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="needs torch 2.6")
def test_scoring_compiles_nothing_and_the_users_compiler_works_afterwards():
    graphs = []

    def backend(graph, _inputs):
        graphs.append(graph)
        return graph

    def build():
        return torch.compile(copy.deepcopy(plain()), backend=backend, fullgraph=True)

    sys.network_under_test = module = build()
    function = torch.compile(lambda rows: -0.223 * rows[..., :1], backend=backend)
    decorated = torch.no_grad()(function)
    for policy in (module, Calling(module), Calling(function), decorated, in_a_library(module)):
        assert score(policy, SMALL, 2).regret == pytest.approx(EXPECTED, rel=1e-4)
    del sys.network_under_test
    assert not graphs
    assert module(torch.zeros(3)).shape == (1,) and len(graphs) == 1


class Neutral(nn.Module):
    env_options = {"units": "neutral"}

    def forward(self, row, gain=-0.3):
        return gain * row[..., :1]

    def act(self, row):
        return self.forward(np.asarray(row))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [
        lambda agent: agent.act,
        lambda agent: functools.partial(agent.forward, gain=-0.3),
        lambda agent: functools.wraps(agent.act)(lambda row: agent.act(row)),
        lambda agent: torch.no_grad()(agent.act),
        lambda agent: torch.compile(agent, backend="eager"),
        lambda agent: {"agent": agent.act},
        nn.DataParallel,
    ],
)
def test_env_options_come_from_what_a_policy_is_bound_to_or_wraps(wrap):
    expected = score(lambda row: -0.3 * row[:1], SMALL, 2, units="neutral").regret
    result = score(wrap(Neutral()), SMALL, 2)
    assert result.regret == pytest.approx(expected, rel=1e-5)
    assert not any("units" in each for each in result.assumed)
