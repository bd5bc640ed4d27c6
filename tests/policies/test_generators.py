"""The global random generators, while other threads are alive."""

import random
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import mfgym
from mfgym import load, score

SMALL = load("Coupled", n_agents=4, horizon=8)
GLOBALS = {
    "random": (random.seed, random.random),
    "NumPy": (np.random.seed, np.random.random),
    "torch": (torch.manual_seed, lambda: torch.rand(1).item()),
}


class Declared(mfgym.Policy):
    def __init__(self, draw=lambda: 0.0):
        self.draw = draw

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return -0.1 * observation[:, :1] + 0.1 * self.draw(), None


@contextmanager
def beside(work):
    """Another thread calls `work` about every millisecond."""
    done = threading.Event()

    def repeat():
        while not done.wait(0.001):
            work()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        time.sleep(0.005)
        yield
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
@pytest.mark.parametrize("name", GLOBALS)
def test_another_thread_draws_what_it_would_have_drawn(name):
    seed, draw = GLOBALS[name]
    policies = lambda row: -0.1 * row[:1], torch.nn.Linear(3, 1), Declared(), "riccati"
    drawn = []
    seed(5)
    with beside(lambda: drawn.append(draw())):
        for policy in policies:
            assert not score(policy, SMALL, 5).caveats
    seed(5)
    assert drawn == [draw() for _ in drawn] and len(drawn) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", GLOBALS)
def test_beside_an_idle_thread_a_policys_draws_repeat_and_the_users_stream_stays(name, monkeypatch):
    seed, draw = GLOBALS[name]
    policies = (
        lambda row: 0.1 * draw(),
        lambda row: -0.1 * row[:1] if draw() > 0.01 else [1.0],
        Declared(draw),
    )
    with monkeypatch.context() as patch:
        patch.setattr(threading, "active_count", lambda: 1)
        alone = [score(policy, SMALL, 3).regret for policy in policies]
    seed(5)
    with beside(lambda: None):
        results = [score(policy, SMALL, 3) for policy in policies]
    after = draw()
    seed(5)
    assert [result.regret for result in results] == alone and after == draw()
    assert not any(result.caveats for result in results)


def test_a_generator_that_both_draw_from_is_never_wound_back():
    drawn = []
    with beside(lambda: drawn.append(np.random.random())):
        for _ in range(3):
            score(lambda row: np.random.normal(), SMALL, 3)
    assert len(set(drawn)) == len(drawn) > 1
