"""Problem files: exact round trips, files as people save them, and damaged ones."""

import random

import control
import numpy as np
import pytest
from places import TESTS
from scipy import io, signal, sparse

from mfgym.errors import MfgymError
from mfgym.problem import TASKS, Problem, load

CASES = sorted((TESTS / "cases").glob("*.toml"))
SUFFIXES = [".toml", ".json", ".yaml", ".npz", ".mat"]
SYSTEM = {"A": [[0.5, 0.001], [0, 0.9]], "B": [[0], [1]]}
REST = {"n_agents": 30, "horizon": 10, "Q": 1, "R": 2}
EXPECTED = Problem(**SYSTEM, **REST)
TEXTS = {
    ".toml": "# 20 °C\nN_Agents = 30.0\nhorizon = 10\na = [[0.5, 1e-3], [0, 0.9]]\n"
    "B = [[0], [1]]\nQ = 1\nR = 2\n",
    ".json": '{"N_Agents": 30.0,\n"horizon": 10,\n"a": [[0.5, 1e-3], [0, 0.9]],\n'
    '"B": [[0], [1]],\n"Q": 1,\n"R": 2}\n',
    ".yaml": "---\n# 20 °C\nN_Agents: 30.0\nhorizon: 010\na:\n- [.5, 1e-3]\n- [0, 0.9]\n"
    "B: [[0], [&one 1]]\nQ: *one\n<<: {R: 2., Q: 7}\n",
}


def written(folder, suffix, data):
    path = folder / f"problem{suffix}"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_saving_round_trips_exactly(suffix, tmp_path):
    scalar = REST | {"A": np.pi, "B": 1 / 3, "horizon": 2}
    types = [{"n_agents": 2}, {"n_agents": 2**60 + 1, "Q": 1e-300}]
    awkward = [
        Problem(**scalar, z_ref=[1e-7, 1e22], name="1e3", state_labels=['"a" \\ 😀', "null"]),
        Problem(**scalar, z_ref=[[1], [2]]),
        Problem(**scalar | {"n_agents": None}, types=types, z_ref=[1, 2]),
        Problem(**scalar | {"n_agents": None}, types=types, z_ref=[[1], [2]]),
        Problem(**scalar | {"n_agents": None}, types=types[:1]),
        Problem(**scalar),
    ]
    for k, problem in enumerate([*map(load, [*TASKS, *CASES]), *awkward]):
        problem.save(tmp_path / f"{k}{suffix}")
        again = load(tmp_path / f"{k}{suffix}")
        assert again.differences(problem) == []
        assert (again.name, again.state_labels) == (problem.name, problem.state_labels)
        assert [t.name for t in again.types] == [t.name for t in problem.types]


def test_saving_never_overwrites_unasked(tmp_path):
    path = written(tmp_path, ".toml", "mine")
    with pytest.raises(MfgymError, match="overwrite=True"):
        EXPECTED.save(path)
    assert path.read_text() == "mine"
    EXPECTED.save(path, overwrite=True)
    assert load(path) == EXPECTED and "format_version = 1" in path.read_text()


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(suffix, newline, tmp_path):
    text = TEXTS[suffix].replace("\n", newline)
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "shift_jis"):
        assert load(written(tmp_path, suffix.upper(), text.encode(encoding))) == EXPECTED


@pytest.mark.parametrize(
    ("suffix", "data", "message"),
    [
        (".toml", "Q = 1\nR = 0,5", "line 2.*0.5, not 0,5"),
        (".json", '{"R": 0,5}', "0.5, not 0,5"),
        (".yaml", "R: 0,5", "0.5, not 0,5"),
        (".yaml", "{R: 0,5}", "0.5, not 0,5"),
        (".toml", "R = 1\nR = 2", "line 2, 'R = 2': duplicate key"),
        (".json", '{"R": 1, "R": 2}', "Duplicate key 'R'"),
        (".yaml", "R: 1\nR: 2", "line 2.*duplicate key 'R'"),
        (".toml", "A = [1 2; 3 4]", "Separate numbers with commas"),
        (".toml", "A = .5", "digit on each side"),
        (".toml", "A = \u22120.5", "minus sign"),
        (".toml", "sharing = none", "quotes"),
        (".toml", 'name = "°C"'.encode("cp1252"), "UTF-8"),
        (".toml", "", "empty"),
        (".json", '{"R": 1,}', "comma after the last"),
        (".json", '{"R": NaN}', "finite"),
        (".json", "[1]", "keys with their values"),
        (".yaml", "Q:\xa01\nR: 1", "line 1.*no-break space"),
        (".yaml", "D:\nR: 1", "line 1.*no value"),
        (".yaml", "R: 1\n---\nR: 2", "second document"),
        (".yaml", "horizon: 1:30", "horizon: expected a whole number"),
        (".yaml", "A: !!python/object/apply:math.sqrt [4]", "tags are not read"),
        (".npz", "text", "numpy.savez"),
        (".mat", "text", "-v7"),
        (".csv", "1,2", "ends in one of"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(suffix, data, message, tmp_path):
    with pytest.raises(MfgymError, match=rf"problem\{suffix}: .*{message}"):
        load(written(tmp_path, suffix, data))


def test_missing_sources(tmp_path):
    for source, message in [
        ("SpaceHeater", "Did you mean 'SpaceHeaters'"),
        (tmp_path / "no.toml", "No such file"),
        (tmp_path, "folder"),
        (3, "expected a Problem"),
    ]:
        with pytest.raises(MfgymError, match=message):
            load(source)


def test_npz_may_hold_part_of_a_problem_but_no_pickle(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", **SYSTEM)
    assert load(tmp_path / "a.npz", **REST) == EXPECTED
    np.savez(tmp_path / "a.npz", A=np.array([{}]))
    with pytest.raises(MfgymError, match="pickled"):
        load(tmp_path / "a.npz")


def test_octave_files():
    octave = TESTS / "problems/octave"
    assert load(octave / "characters.mat").state_labels == ("xa", "vb")
    assert [kind.name for kind in load(octave / "types.mat").types] == ["car", "bus"]
    with pytest.raises(MfgymError, match=r"\('flag', 't'\), save only the problem's"):
        load(octave / "workspace.mat")
    with pytest.raises(MfgymError, match="as a cell"):
        load(octave / "accents.mat")


def test_a_stray_variable_that_spells_a_key_gets_the_same_advice(tmp_path):
    io.savemat(tmp_path / "a.mat", {"A": 1.0, "a": 3.0, "B": 1.0})
    with pytest.raises(MfgymError, match=r"'a' and 'A'.*save\(file, 'A', 'B', '-v7'\)"):
        load(tmp_path / "a.mat")


def test_matlab_conventions(tmp_path):
    def read(**variables):
        io.savemat(tmp_path / "a.mat", variables, do_compression=True)
        return load(tmp_path / "a.mat", **REST)

    pages = np.arange(40.0).reshape(2, 2, 10)
    problem = read(A=pages, B=SYSTEM["B"], x_ref=[[1], [2]], z_ref=[[3, 4]])
    assert problem.types[0].A[7].tolist() == pages[:, :, 7].tolist()
    assert (problem.types[0].x_ref.tolist(), problem.z_ref.tolist()) == ([[1, 2]], [[3, 4]])
    assert read(A=1, B=1, z_ref=np.arange(10.0)).z_ref.shape == (10, 1)
    types = np.array([[(2, 0.5), (1, np.zeros((0, 0)))]], dtype=[("n_agents", "O"), ("A", "O")])
    assert [kind.A.item() for kind in read(A=1, B=1, types=types).types] == [0.5, 1]
    for value in (1j, sparse.csc_matrix(np.eye(2))):
        with pytest.raises(MfgymError, match="'A' is sparse, complex"):
            read(A=value)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects(make):
    A, B = SYSTEM.values()
    assert load(make(A, B, np.eye(2), [[0], [0]], dt=0.1), **REST) == EXPECTED
    partial = make(A, B, [[1, 0]], 0, dt=0.1)
    assert load(partial, **REST, Sigma_V=1) == EXPECTED.replace(Cx=[[1, 0]], Sigma_V=1)
    assert load(partial, **REST, Cx=None) == EXPECTED
    for system, message in [
        (partial, "C is not the identity"),
        (make(A, B, [[1, 0]], 1, dt=0.1), "feedthrough"),
        (make(A, B, [[1, 0]], 0), "c2d"),
        (control.tf([1], [1, 2], 0.1), "control.ss"),
    ]:
        with pytest.raises(MfgymError, match=message):
            load(system, **REST)


def mutated(data, rng):
    tokens = [b"", *b'[ ] { , - e999 "'.split(), b"\n", b"null", b"true", b"*a", b":"]
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, window = rng.randrange(len(data) + 1), rng.randrange(40)
        kind = rng.randrange(6)
        if kind < 3:
            data[at : at + 1] = rng.randbytes(1) if kind else b"%d" % rng.randrange(10)
        elif kind < 5:
            data[at : at + window % 4] = rng.choice(tokens)
        else:
            data[at:at] = data[at : at + window]
    return bytes(data)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_mutated_file_ends_in_a_problem_or_a_clear_error(suffix, tmp_path):
    rng, refused = random.Random(0), 0
    for task in ("SpaceHeatersNoisy", "DemandResponse"):
        load(task).save(tmp_path / f"{task}{suffix}")
        original = (tmp_path / f"{task}{suffix}").read_bytes()
        for _ in range(200):
            try:
                load(written(tmp_path, suffix, mutated(original, rng)))
            except MfgymError as error:
                refused += 1
                assert f"problem{suffix}: " in str(error) and len(str(error)) < 800
    assert 0 < refused < 400


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_any_value_under_any_key_ends_in_a_problem_or_a_clear_error():
    keys = load(CASES[0].with_name("noisy_every_term.toml")).to_dict()
    values = [None, True, -1, 0, 1e100, 1e-320, "x", [], [[]], [None], {}, [{}], [[1], 2], {1}]
    values += [np.array("a"), np.array([["a"]]), np.zeros((3, 3), "f2"), np.ones((5, 2, 2, 2))]
    for key in [*keys, "types", "sharing", "name", "state_labels", "discount", "format_version"]:
        for value in values:
            try:
                assert Problem(**keys | {key: value}).dx == 3
            except MfgymError as error:
                assert key in str(error) or key in ("Cx", "Sigma_V", "B", "Q", "R")
