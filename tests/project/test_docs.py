import ast
import doctest
import importlib
import inspect
import logging
import re

import gymnasium as gym
import numpy as np
import pytest
from places import PAGES, ROOT, how_to_example

import mfgym
from mfgym.control.linear import zero_policy_cost
from mfgym.suite import Task
from mfgym.suite.scorecard.published import published

EXAMPLE = re.compile(
    r"(?<!<!-- not run -->\n)^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.S | re.M
)


def read(path):
    return path.read_text(encoding="utf-8")


def examples(page):
    return EXAMPLE.findall(read(page))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code, output in examples(page):
        if "import jax" in code:
            pytest.importorskip("jax")  # it needs NumPy 2, which `make test-lowest` lacks
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if output:
            assert printed == output
    logging.getLogger("skrl").handlers.clear()  # at exit it would write to this test's stream


def test_the_readme_and_the_tutorial_follow_one_trainer():
    assert examples(ROOT / "README.md")[0] == examples(ROOT / "docs/tutorial.md")[0]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", read(page), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", read(page), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


@pytest.mark.slow
def test_the_manuals_recurrent_learner_learns_to_remember():
    names = {}
    exec(how_to_example("Enter a PyTorch learner"), names)
    task = Task("Memory1", seed=100, budget=200_000)
    score = task.score(names["train"](task, seed=100))
    assert score.relative_regret < published().handicaps["Memory1"]
    assert not score.notes and task.steps_used <= task.budget


def test_the_manuals_use_of_cleanrl():
    """Its wrappers and its vector env, around the manual's two changes."""
    env = gym.make("mfgym:mfgym/Coupled-v0", units="neutral", track_regret=True)
    env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.FlattenObservation(env))
    env = gym.wrappers.NormalizeObservation(gym.wrappers.ClipAction(env))
    env = gym.wrappers.TransformObservation(env, lambda obs: np.clip(obs, -10, 10), None)
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.NormalizeReward(env)])
    envs.reset(seed=0)
    for _ in range(21 * 51):
        envs.step(np.zeros(envs.action_space.shape, np.float32))
    score = mfgym.tracked_score(envs, last=20)
    low, high = score.regret_ci
    assert score.episodes == 20
    assert score.cost == pytest.approx(zero_policy_cost(mfgym.load("Coupled")), abs=high - low)


API = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def listed():
    """(module, name) for each name in the first column of a table under a module's heading."""
    for module, table in re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## )", API, re.S | re.M):
        for cell in re.findall(r"^\| (`.*?) \|", table, re.M):
            yield from ((module, name) for name in re.findall(r"`(\w+)", cell))


def used_in(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("mfgym"):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "mfgym":
            yield "mfgym", node.attr


def test_the_api_page_covers_every_export_and_all_that_the_docs_and_scripts_use():
    blocks = re.findall(r"^```python\n(.*?)^```", "".join(map(read, PAGES)), re.S | re.M)
    scripts = map(read, ROOT.glob("train_scripts/*.py"))
    used = {pair for code in (*blocks, *scripts) for pair in used_in(code)}
    assert (used | {("mfgym", name) for name in mfgym.__all__}) - set(listed()) == set()


@pytest.mark.slow
@pytest.mark.parametrize(("module", "name"), list(listed()))
def test_a_public_function_explains_its_parameters_and_has_an_example_that_runs(
    module, name, tmp_path, monkeypatch
):
    if library := {"jax_env": "jax", "JaxMARLEnv": "jaxmarl", "torchrl_env": "torchrl"}.get(name):
        pytest.importorskip(library)
    if module.endswith("jax.env"):
        pytest.importorskip("jax")
    if module.endswith("benchmarl"):
        pytest.importorskip("benchmarl")
    public = getattr(importlib.import_module(module), name)
    if callable(public):
        assert inspect.getdoc(public)
    if not inspect.isfunction(public):
        return
    text = inspect.getdoc(public)
    assert [each for each in inspect.signature(public).parameters if each not in text] == []
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        text, {"mfgym": mfgym, name: public}, name, None, 0
    )
    assert example.examples and "Returns" in text
    assert doctest.DocTestRunner().run(example).failed == 0
