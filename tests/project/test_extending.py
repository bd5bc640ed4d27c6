"""The steps in docs/contributing.md are all that it takes, as a copy of the package shows."""

import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
from places import ROOT

OPTION = """
    gain: float = option(1.0, "Multiply each action by this.")

    def __post_init__"""
USE_OPTION = """
import os
import gymnasium, numpy as np, pytest
import mfgym
from mfgym.cli import main
from mfgym.suite import run_suite
from mfgym.training.sources import load_policy

def policy(observation):
    return -0.01 * observation[:1]

def train(task, seed):
    env = task.env(gain=2.0)
    env.reset()
    env.step(np.zeros(4))
    return policy

def cost(action, **options):
    env = gymnasium.make("mfgym/Coupled-v0", **options)
    env.reset(seed=0)
    return env.step(np.full(30, action))[1]

assert mfgym.__file__.startswith(os.getcwd())
assert cost(0.25, gain=2.0) == cost(0.5)
doubled = mfgym.score(lambda row: 2 * policy(row), "Altruism1", units="neutral").regret
assert mfgym.score(policy, "Altruism1", units="neutral", gain=2.0).regret == doubled
assert not mfgym.score("riccati", "CommonNoise", 2, episode_steps=8, gain=0.5).exact

options = dict(levels=["Altruism1"], seeds=[0], controls=False, keep_policies=True)
card = run_suite("card", trainers=[train], **options)
assert card.results[0]["score"]["regret"] == doubled and card.rows[0]["help"] == "gain=2.0"
(kept,) = card.policies.values()
assert mfgym.score(load_policy(str(kept)), "Altruism1").regret == doubled
if HAS_JAX:
    with pytest.raises(mfgym.MfgymError, match="gain: the JAX env does not have"):
        mfgym.jax_env("Coupled", gain=2.0)
main("score Coupled --policy riccati --episodes 2 --gain 0.5 --json".split())
"""
ABILITY = """
from mfgym.suite.abilities.credit import handicap
from mfgym.suite.ability import Ability, Control

ABILITY = Ability(
    name="Thrift",
    question="Does it act where that is dear?",
    varies="the price of acting",
    settings=(2, 3, 4),
    changes=lambda price: {"R": price},
    lacking="gives all agents the same action",
    handicap=handicap,
    control=Control("acting is cheap"),
)
"""
USE_ABILITY = """
from mfgym.suite import LEVELS, run_suite

card = run_suite("card", trainers=[lambda *_: "zero"], levels=["Thrift1"], seeds=[0])
assert card.rows[0]["handicap_regret"] == LEVELS["Thrift1"].handicap_regret
assert card.findings[0]["control"] == "Thrift1Control" and "Thrift1" in card.page.read_text()
card.export("paper")
print(card)
"""


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(ROOT / "mfgym", tmp_path / "mfgym")


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")


def output_of(script, folder):
    (folder / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_an_env_option_needs_a_field_and_its_implementation(package):
    edit(package / "envs/options.py", "\n    def __post_init__", OPTION)
    step = "        np.multiply(actions.transpose"
    edit(package / "envs/batch.py", step, f"        actions = self.options.gain * actions\n{step}")
    script = f"HAS_JAX = {find_spec('jax') is not None}{USE_OPTION}"
    assert '"gain": 0.5' in output_of(script, package.parent)


@pytest.mark.slow
def test_an_ability_needs_no_published_result(package):
    (package / "suite/abilities/thrift.py").write_text(ABILITY)
    edit(package / "suite/levels.py", "    stability,\n", "    stability,\n    thrift,\n")
    edit(package / "suite/levels.py", "altruism.ABILITY,\n", "altruism.ABILITY, thrift.ABILITY,\n")
    assert "on Thrift: unclear at level 1" in output_of(USE_ABILITY, package.parent)
