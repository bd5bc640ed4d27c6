import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "mfgym"
LAYERS = [
    "errors",
    "output",
    "algebra",
    "problem",
    "equations",
    "control",
    "simulator",
    "tracking",
    "envs",
    "policies",
    "actors",
    "scoring",
    "plots",
    "integrations",
    "training",
    "sources",
    "benchmark",
    "suite",
    "cli",
]


def imports_of(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level <= 1
            module = f"mfgym.{layer}" if node.level else node.module
            yield from (f"{module}.{alias.name}".split(".") for alias in node.names)


def test_every_module_is_in_a_layer():
    names = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in names} == {*LAYERS, "__init__", "__main__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    imported = list(imports_of(layer))
    own = {parts[1] for parts in imported if parts[0] == "mfgym"}
    assert own <= set(LAYERS[: LAYERS.index(layer) + 1])
    outside = {parts[0] for parts in imported}
    if layer not in ("actors", "integrations", "training"):  # which import them only on demand
        assert not outside & {"torch", "stable_baselines3", "sb3_contrib"}
    if LAYERS.index(layer) < LAYERS.index("envs"):
        assert "gymnasium" not in outside


def test_import_leaves_global_state_alone():
    script = """
import pickle, random, sys, warnings
import gymnasium, matplotlib, numpy, scipy.linalg, scipy.sparse, scipy.special, scipy.stats
def state():
    backend = dict.__getitem__(matplotlib.rcParams, "backend")
    draws = pickle.dumps((random.getstate(), numpy.random.get_state()))
    return list(warnings.filters), backend, draws
before = state()
import mfgym, mfgym.cli, mfgym.plots
mfgym.score("riccati", "Coupled", episodes=2)
assert state() == before
print(sorted({"torch", "stable_baselines3", "pettingzoo", "torchrl", "jax"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr


def test_no_files_of_the_problem_layer_import_each_other_in_a_circle():
    graph = {}
    for path in (PACKAGE / "problem").rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        nodes = ast.walk(ast.parse(path.read_bytes()))
        graph[name.removesuffix(".__init__")] = [
            node.module for node in nodes if isinstance(node, ast.ImportFrom)
        ]
    assert "mfgym.problem.model" in graphlib.TopologicalSorter(graph).static_order()
