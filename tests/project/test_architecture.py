import ast
import graphlib
import re
import subprocess
import sys

import pytest
from places import ROOT

PACKAGE = ROOT / "mfgym"
LAYERS = [
    "errors",
    "io",
    "linalg",
    "schur",
    "riccati",
    "by_value",
    "problem",
    "compat",
    "control",
    "envs",
    "policies",
    "scoring",
    "plots",
    "integrations",
    "training",
    "benchmark",
    "suite",
    "check",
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
    if layer not in ("policies", "integrations", "training"):  # which import them only on demand
        assert not outside & {"torch", "stable_baselines3", "sb3_contrib"}
    if layer in ("linalg", "problem", "control"):
        assert "gymnasium" not in outside


@pytest.mark.slow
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


def test_nothing_looks_inside_a_function_and_only_compat_reads_a_frame():
    inside = r"__globals__|__closure__|co_code|co_names|tb_lasti|getclosurevars|import dis\b"
    frames = r"__code__|currentframe|_getframe|inspect\.stack|walk_tb|tb_frame|f_locals|f_globals"
    for path in PACKAGE.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if path.name == "by_value.py":  # it makes a function's twin from its parts, unread
            text = re.sub(r"def _with_quoted_annotations.*?return twin", "", text, flags=re.DOTALL)
        assert not re.search(inside, text), path
        assert path.parent.name == "compat" or not re.search(frames, text), path


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions count too. A package stands for its __init__.py."""
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in PACKAGE.rglob("*.py")
    }
    graph = {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in paths else node.module
            for node in ast.walk(ast.parse(path.read_bytes()))
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for name, path in paths.items()
    }
    assert set(paths) <= set(graphlib.TopologicalSorter(graph).static_order())
