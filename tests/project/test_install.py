"""The install is what it says."""

import re
import shutil
import subprocess
import tomllib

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
        if name not in ("test", "dev")
    ]
    wanted = map(Requirement, sum(extras, PROJECT["dependencies"]))
    wanted = [each for each in wanted if each.name != "mfgym"]
    bounds = {each.name: Version(next(iter(each.specifier)).version) for each in wanted}
    assert bounds.pop("benchmarl") == pins("constraints-benchmarl.txt")["benchmarl"]
    for name in ("minari", "jax", "optax", "jaxmarl", "six"):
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
