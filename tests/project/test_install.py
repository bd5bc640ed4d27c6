"""The install is what it says."""

import re
import shutil
import subprocess
import sys
import tomllib
import zipfile

import pytest
from packaging.requirements import Requirement
from packaging.version import Version
from places import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def pins(name):
    lines = re.findall(r"^[^#\n]+", (ROOT / name).read_text(), re.M)
    return {name.lower(): Version(pin) for name, pin in (line.split("==") for line in lines)}


def test_every_lower_bound_is_a_version_that_gets_tested():
    extras = [
        lines
        for name, lines in PROJECT["optional-dependencies"].items()
        if name not in ("test-core", "test", "dev")
    ]
    wanted = map(Requirement, sum(extras, PROJECT["dependencies"]))
    wanted = [each for each in wanted if each.name != "mfgym"]
    bounds = {each.name: Version(next(iter(each.specifier)).version) for each in wanted}
    assert bounds.pop("benchmarl") == pins("constraints-benchmarl.txt")["benchmarl"]
    for name in ("minari", "jax", "optax", "jaxmarl", "six", "skrl"):
        assert bounds.pop(name) == pins("constraints.txt")[name]
    assert bounds == pins("constraints-lowest.txt")


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_demo_states_its_download_and_can_take_the_cpu_build():
    def planned(*words):
        command = ["make", "--dry-run", "--always-make", "demo", *words]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout

    assert "2.7 GB" in planned() and "--quiet" not in planned()
    first, second = re.findall("pip install.*", planned("TORCH=cpu"))
    assert first.endswith("/whl/cpu torch") and '".[train]"' in second


def test_a_required_option_is_enforced(run):
    assert "--out" in run("train Coupled", status=2)


@pytest.mark.slow
def test_the_wheel_refers_to_nothing_that_it_lacks(tmp_path):
    pytest.importorskip("build.util")
    shutil.copytree(ROOT / "mfgym", tmp_path / "mfgym")
    for name in ("pyproject.toml", "LICENSE", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        (metadata,) = (name for name in wheel.namelist() if name.endswith("/METADATA"))
        description = wheel.read(metadata).decode().partition("\n\n")[2]
        data = {name for name in wheel.namelist() if name.startswith("mfgym/")}
    assert not re.search(r"\]\((?!https://)|<img", description)
    exec(re.search(r"```python\n(.*?)```", description, re.S)[1], {})
    files = (path for path in (ROOT / "mfgym").rglob("*.*") if "__pycache__" not in path.parts)
    assert data == {path.relative_to(ROOT).as_posix() for path in files}
