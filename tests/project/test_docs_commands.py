"""The manual's shell blocks. Each is run at a small size, or is marked as not run."""

import glob
import re
import shlex
import shutil
import sys

import pytest
from places import PAGES, ROOT

import mfgym

BLOCK = re.compile(r"(?<!<!-- not run -->\n)^```sh\n(.*?)^```", re.S | re.M)
# It stands for the reader's trainer, and learns nothing.
TRAINER = """
import numpy as np

def train(task, seed, gamma=0.9):
    env = task.vector_env(1)
    env.reset(seed=seed)
    env.step(np.zeros(env.action_space.shape))
    size = env.action_space.shape[-1]
    return lambda rows: np.zeros((*rows.shape[:-1], size))
"""
SMALL = {
    "suite": ["--seeds", "1", "--budget", "8000"],
    "benchmark": ["--seeds", "1", "--steps", "100", "--episodes", "2"],
    "train": ["--steps", "100"],
}


def commands(page):
    text = "".join(BLOCK.findall(page.read_text(encoding="utf-8"))).replace("\\\n", "")
    return [shlex.split(line, comments=True) for line in text.splitlines()]


def made_small(arguments):
    arguments = [*arguments, *SMALL.get(arguments[0], [])]
    if arguments[0] == "suite" and "--trainer" in arguments:
        if not {"--level", "--ability"} & set(arguments):
            arguments += ["--level", "Memory1"]
    if arguments[0] == "benchmark" and "--task" not in arguments:
        arguments += ["--task", "Coupled"]
    return [glob.glob(each)[0] if "*" in each else each for each in arguments]


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    modules = {"mine": TRAINER, "my_code": "def train(problem, seed):\n    return 'zero'\n"}
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
        sys.modules.pop(name, None)
    yield
    for name in modules:
        sys.modules.pop(name, None)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_a_pages_commands_run_in_order(page, run, in_process, readers_files):
    if page.name == "benchmark.md":
        mfgym.load("Coupled", n_agents=3).save("mine.toml")
    for program, *arguments in commands(page):
        assert program == "mfgym", "a block with any other command is marked as not run"
        if any("baselines.reference" in each for each in arguments):
            pytest.importorskip("jax")
        is_check = arguments[0] == "check"  # which is unclear about a learner that learns nothing
        run("", *made_small(arguments), status=int(is_check))
