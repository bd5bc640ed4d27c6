"""Agents' copies have their own memory and share their weights, or the policy is refused."""

import os
import queue
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from torch import nn

import mfgym
from mfgym import MfgymError, load, score, sweep_population
from mfgym.policies import parts
from mfgym.policies.copies import Snapshot
from mfgym.scoring.episodes import EpisodeRunner

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
SMALL = load("Coupled", n_agents=4, horizon=8)
SIZE = 300  # more than is copied from the start
WEIGHTS = np.random.default_rng(0).normal(size=(SIZE, 3)).astype(np.float32)


def with_state(row, state=0.0):
    state = np.tanh(0.5 * state + WEIGHTS @ row)
    return 0.1 * state[:1], state


class Rebinding:
    def __init__(self, xp=np):
        self.weights, self.tanh = xp.asarray(WEIGHTS.copy()), xp.tanh
        self.memory = xp.zeros(SIZE)

    def reset(self):
        self.memory = 0 * self.memory

    def __call__(self, row):
        self.memory = self.tanh(0.5 * self.memory + self.weights @ row)
        return 0.1 * self.memory[:1]


class InPlace(Rebinding):
    def reset(self):
        self.memory[:] = 0

    def __call__(self, row):
        self.memory[:] = self.tanh(0.5 * self.memory + self.weights @ row)
        return 0.1 * self.memory[:1]


class InABuffer(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, SIZE, bias=False)
        self.layer.weight.data = torch.tensor(WEIGHTS)
        self.register_buffer("memory", torch.zeros(SIZE))

    @torch.jit.export
    def reset(self):
        self.memory.zero_()

    def forward(self, row):
        self.memory.copy_(torch.tanh(0.5 * self.memory + self.layer(row)))
        return 0.1 * self.memory[:1]


class OwnNew(Rebinding):
    def __new__(cls, required):
        return super().__new__(cls)

    def __init__(self, required):
        super().__init__()


class Forwarding:
    def __init__(self):
        self.inner = Rebinding()

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __call__(self, row):
        return self.inner(row)


RECURRENT = {
    "NumPy": Rebinding,
    "NumPy, in place": InPlace,
    "JAX": lambda: Rebinding(pytest.importorskip("jax.numpy")),
    "a torch buffer": InABuffer,
    "TorchScript": lambda: torch.jit.script(InABuffer()),
    "compiled": lambda: torch.compile(InABuffer(), backend="eager"),
    "its own __new__": lambda: OwnNew(1),
    "its own __getattr__": Forwarding,
    "a library's settings": lambda: holding(torch.backends.cudnn),
}


def arrays_in(policy):
    return list(Snapshot(policy)._arrays.values())


@pytest.mark.slow
@pytest.mark.parametrize("form", RECURRENT)
def test_agents_share_weights_and_not_memory_and_the_original_stays(form):
    policy = RECURRENT[form]()
    before = list(map(parts.checksum, arrays_in(policy)))
    expected = score(with_state, SMALL, 2).regret
    assert score(policy, SMALL, 2).regret == pytest.approx(expected, rel=1e-4)
    assert list(map(parts.checksum, arrays_in(policy))) == before
    copies = EpisodeRunner(policy, SMALL, 1, 0).adapter.functions
    of_one, of_all = (
        {id(each) for each in arrays_in(some) if each.shape == WEIGHTS.shape}
        for some in (copies[0], copies)
    )
    assert len(of_all) == len(of_one) > 0


def test_an_array_that_is_first_written_after_the_trial_is_still_each_agents_own():
    class Late(InPlace):
        def __call__(self, row):
            return super().__call__(row) if row[2] < 0.2 else [0.0]

    def late(row, state=0.0):
        return with_state(row, state) if row[2] < 0.2 else ([0.0], state)

    problem = SMALL.replace(horizon=60)
    assert score(Late(), problem, 2).regret == pytest.approx(score(late, problem, 2).regret, 1e-5)


def test_a_teams_own_arrays_are_not_written_either():
    class Team:
        def __init__(self):
            self.total = np.ones(4)

        def reset(self):
            self.total[:] = 0

        def __call__(self, observation):
            self.total += observation[::3]
            return -0.01 * self.total

    policy = Team()
    assert "a copy of it was played" in str(score(policy, SMALL, 2))
    assert (policy.total == 1).all()


class Unbuildable(list):
    def __reduce__(self):
        return int, ("not a number",)


def holding(part):
    policy = Rebinding()
    policy.part = part
    return policy


def deeply_nested():
    nest = []
    for _ in range(100_000):
        nest = [nest]
    return nest


class InALibrary:
    def reset(self):
        os.total_under_test = 0.0

    def __call__(self, row):
        os.total_under_test += row[0]
        return -0.01 * os.total_under_test


class InAQueue:
    def __init__(self):
        self.seen = queue.Queue()

    def __call__(self, row):
        self.seen.put(row[0])
        return -0.001 * self.seen.qsize()


@pytest.mark.parametrize(
    "make", [lambda: holding(Unbuildable()), lambda: holding(deeply_nested()), InALibrary, InAQueue]
)
def test_what_cannot_be_copied_is_refused_with_the_lines_that_would_do(make):
    with pytest.raises(MfgymError, match=r"(?s)cannot be copied.*class Mine\(mfgym.Policy\)"):
        score(make(), SMALL, 2)
    vars(os).pop("total_under_test", None)


def test_a_policy_is_never_refused_for_what_it_holds():
    class Holding(mfgym.Policy):
        def __init__(self):
            self.parts = Unbuildable(), threading.local()
            self.random = np.random.default_rng(0)

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return -0.1 * observation[:, :1], None

    result = score(Holding(), SMALL, 2)
    assert result.regret == pytest.approx(score(lambda row: -0.1 * row[:1], SMALL, 2).regret)
    assert "advanced the policy's own random generator" in result.notes[0]


def test_a_policy_that_rejects_a_made_up_episode_is_scored_and_that_is_said():
    def checking(row):
        assert row.shape == (4,) and abs(row[2]) < 1e-6, "my last action is 0"
        return [0.0]

    problem = SMALL.replace(Sigma_V=1)
    result = score(checking, problem, 2)
    assert result.regret == pytest.approx(score("zero", problem, 2).regret)
    assert "my last action is 0" in result.notes[0]


@pytest.mark.parametrize(
    "pooling",
    [
        lambda team: -0.1 * team[::3] - 0.05 * team[::3].mean(),
        lambda rows: {name: [-0.05 * np.mean([row[0] for row in rows.values()])] for name in rows},
    ],
)
def test_a_policy_for_any_team_is_swept_over_sizes(pooling):
    swept = sweep_population(pooling, SMALL, [2, 10], 2)
    assert [swept[n].regret for n in swept] == [
        score(pooling, SMALL.with_agents(n), 2).regret for n in (2, 10)
    ]


def test_a_library_is_known_for_one_outside_site_packages_and_behind_a_symlink(tmp_path):
    (tmp_path / "vendored.py").write_text("")
    (tmp_path / "mine.py").write_text("")
    (tmp_path / "vendored-1.dist-info").mkdir()
    (tmp_path / "vendored-1.dist-info" / "RECORD").write_text("vendored.py,,\n")
    script = """
import sysconfig
paths = sysconfig.get_paths
sysconfig.get_paths = lambda *given, **named: paths(*given, **named) | {"stdlib": "/elsewhere"}
import mine, vendored
from mfgym import by_value
print(sorted(by_value.users_modules().keys() - {"__main__", "__mp_main__"}))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert "'mine'" in done.stdout, done.stderr
    assert "vendored" not in done.stdout and "collections" not in done.stdout


def test_what_the_copies_shared_is_stated():
    assert "Queue" in " ".join(score(holding(queue.Queue()), SMALL, 2).assumed)
    assert "copies shared" not in str(score(Rebinding(), SMALL, 2))
