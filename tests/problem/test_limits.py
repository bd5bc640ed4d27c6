"""Oversized input is refused before it is allocated."""

import subprocess
import sys
import zipfile

import numpy as np
import pytest

from mfgym.errors import MfgymError
from mfgym.problem import check_simulation_size, load
from mfgym.problem.formats import mat, npz

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
from mfgym.envs import MeanFieldEnv
from mfgym.errors import MfgymError
from mfgym.problem import load
for attempt in (
    lambda: load("Coupled", horizon=10**9),
    lambda: MeanFieldEnv(problem="Coupled", n_agents=10**10),
    lambda: load(sys.argv[1]),
):
    try:
        attempt()
    except MfgymError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space cap and sparse files")
def test_huge_requests_are_refused_under_a_memory_cap(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each BLAS thread reserves address space
    with (tmp_path / "huge.toml").open("wb") as stream:
        stream.truncate(10**9)
    command = [sys.executable, "-c", CAPPED, tmp_path / "huge.toml"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert len(lines) == 3 and all("limit" in line for line in lines)


def test_only_simulation_limits_the_population():
    check_simulation_size(load("Swarm", n_agents=1000), 4096)
    with pytest.raises(MfgymError, match="num_envs"):
        check_simulation_size(load("Swarm"), 10**9)
    assert load("Swarm", n_agents=10**18).n_agents == 10**18


@pytest.mark.parametrize(
    "change",
    [
        {"init_mean": [0] * 5000},
        {"init_mean": [0] * 100, "horizon": 10**6},
        {"A": [[[0] * 1000] * 1000] * 1000},
        {"A": np.broadcast_to(0.0, (10**6, 10**6))},
        {"types": [{"n_agents": 1}] * 101},
    ],
)
def test_dimensions(change):
    with pytest.raises(MfgymError, match="limit"):
        load("Coupled", **change)


def aliases(template):
    lines = [f"k{k}: &k{k} " + template.format(", ".join([f"*k{k - 1}"] * 9)) for k in range(1, 12)]
    return "\n".join(["k0: &k0 {a: 1}", *lines])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", aliases("[{}]"), "counting aliases"),
        ("a.yaml", aliases("{{<<: [{}]}}"), "counting aliases"),
        ("a.yaml", "A: &a [*a]", "alias"),
        ("a.yaml", "A: " + "[" * 20 + "]" * 20, "nested deeper"),
        ("a.json", "[" * 10**5, "nested deeper"),
        ("a.toml", "A = " + "[" * 10**5, "nested deeper"),
        ("a.toml", "a." * 10**5 + "a = 1", "nested deeper"),
    ],
    ids=lambda value: value[:12],
)
def test_nesting_and_aliases(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(MfgymError, match=message):
        load(tmp_path / name)


def test_compression_does_not_get_round_the_size_limit(tmp_path, monkeypatch):
    from scipy.io import savemat

    np.savez_compressed(tmp_path / "a.npz", A=np.zeros((600, 600)))
    savemat(tmp_path / "a.mat", {"A": np.zeros((600, 600))}, do_compression=True)
    for module, name in ((npz, "a.npz"), (mat, "a.mat")):
        monkeypatch.setattr(module, "MAX_BINARY_BYTES", 2**20)
        with pytest.raises(MfgymError, match="decompressed"):
            load(tmp_path / name)


def test_an_array_header_that_overstates_its_size(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(MfgymError, match="not a readable"):
        load(tmp_path / "a.npz")
