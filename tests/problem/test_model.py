"""Problem: shapes, expansion over types, identity, edits and refusals."""

import copy
import pickle

import numpy as np
import pytest
from places import CASES

import mfgym
from mfgym.errors import MfgymError
from mfgym.problem import TASKS, Problem, at, load, parse_setting, starter, task_summary
from mfgym.problem.record import TOP_KEYS

SCALAR = {"n_agents": 3, "horizon": 4, "A": 0.5, "B": 1, "Q": 1, "R": 1}
PLANAR = SCALAR | {"A": [[0.5, 0.1], [0, 0.9]], "B": [[0], [1]]}
TYPED = PLANAR | {"n_agents": None, "types": [{"n_agents": 3}, {"n_agents": 1, "A": 0.2}]}


@pytest.mark.parametrize("task", TASKS)
def test_a_task_is_its_reference_case_with_labels(task):
    case = "".join(f"_{c.lower()}" if c.isupper() else c for c in task)[1:]
    problem = load(f"mfgym/{task}-v0")
    assert problem == load(CASES / f"{case}.toml") == load(case)
    assert problem.name == task
    assert all("(" in label for label in problem.state_labels + problem.action_labels)
    assert task_summary(task).endswith(".")


@pytest.mark.parametrize("task", [None, *TASKS])
def test_a_starter_loads(task, tmp_path):
    (tmp_path / "new.toml").write_text(starter(task), encoding="utf-8")
    problem = load(tmp_path / "new.toml")
    assert problem == load(task) if task else problem.dx == 2


def test_numbers_stand_for_identities_and_constant_vectors():
    problem = Problem(**PLANAR | {"Q": 3, "x_ref": 2, "Sigma_V": 0.5})
    (agent,) = problem.types
    assert agent.Q.tolist() == [[[3, 0], [0, 3]]]
    assert agent.x_ref.tolist() == [[2, 2]]
    assert agent.Cx.tolist() == [[[1, 0], [0, 1]]]
    assert (problem.dx, problem.du, problem.dy, problem.noisy) == (2, 1, 2, True)


def test_axes_and_not_lengths_make_a_schedule():
    assert Problem(**SCALAR, z_ref=[1, 2, 3, 4]).z_ref.shape == (1, 4)
    schedule = Problem(**SCALAR, z_ref=[[1], [2], [3], [4]]).z_ref
    assert [at(schedule, t)[0] for t in range(5)] == [1, 2, 3, 4, 4]


def test_narrow_arrays_act_on_the_population_mean():
    rng = np.random.default_rng(0)
    D, root = rng.normal(size=(2, 2, 2))
    P, S, z_ref = root @ root.T, 0.1 * D.T, rng.normal(size=2)
    problem = Problem(**TYPED, D=D, S=S, P=P, z_ref=z_ref, E=[[1], [2]], R_mean=3)
    Z, V = rng.normal(size=4), rng.normal(size=2)
    z, v = 0.75 * Z[:2] + 0.25 * Z[2:], 0.75 * V[0] + 0.25 * V[1]
    for kind in problem.types:
        np.testing.assert_allclose(kind.D[0] @ Z, D @ z)
        np.testing.assert_allclose(kind.S[0] @ Z, S @ z)
        np.testing.assert_allclose(kind.E[0] @ V, [v, 2 * v])
    gap = Z - problem.z_ref[0]
    assert gap @ problem.P[0] @ gap == pytest.approx((z - z_ref) @ P @ (z - z_ref))
    assert V @ problem.R_mean[0] @ V == pytest.approx(3 * v**2)
    assert [kind.weight for kind in problem.types] == [0.75, 0.25]


def test_a_problem_cannot_be_changed_even_after_copying():
    A = np.eye(2)
    problem = Problem(**PLANAR | {"A": A})
    A[0, 0] = 7
    for twin in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert twin == problem and hash(twin) == hash(problem)
        assert twin.types[0].A[0, 0, 0] == 1
        with pytest.raises(ValueError, match="read-only"):
            twin.types[0].A[0, 0, 0] = 2
        with pytest.raises(AttributeError, match="replace"):
            twin.horizon = 9


def test_equality_and_differences_follow_the_mathematics():
    problem = Problem(**PLANAR)
    assert problem == problem.replace(name="other", Q=np.eye(2), D=-0.0, R=[[[1]]] * 4)
    assert problem.differences(problem.replace(horizon=5, R=2)) == ["horizon", "R"]
    assert problem.differences(problem.replace(Sigma_V=0)) == ["Sigma_V"]
    typed = Problem(**TYPED, D=0.1, P=1)
    assert typed.differences(typed.with_agents(50)) == ["n_agents"]
    assert typed.differences(problem) == ["types"]


@pytest.mark.parametrize(
    ("n", "counts"),
    [(3, [1, 1, 1]), (31, [20, 10, 1]), (301, [200, 100, 1]), (10**30, None), (17, [11, 5, 1])],
)
def test_another_population_keeps_proportions(n, counts):
    problem = load("DemandResponse", n_agents=n)
    assert problem.n_agents == n and problem.types[2].n_agents == 1
    assert counts is None or [kind.n_agents for kind in problem.types] == counts


def test_overrides_reach_into_types_and_are_never_ignored():
    problem = load("DemandResponse", **dict([parse_setting("types.house.a = 0.1")]))
    assert [kind.A.item() for kind in problem.types] == [0.6, 0.1, 0.95]
    with pytest.raises(MfgymError, match="types.NAME.A"):
        load("DemandResponse", A=0.1)
    with pytest.raises(MfgymError, match="flat, house, battery"):
        load("DemandResponse", **{"types.shed.A": 1})
    assert load("CoupledNoisy", Sigma_V=None) == load("Coupled")
    assert load("Coupled", A=np.eye(2)).state_labels == ("state 0", "state 1")


def test_rounding_and_mixed_units_are_not_mistakes():
    C = np.array([[-100.0, 1.0]])
    assert Problem(**PLANAR | {"Q": C.T @ C, "B": 1, "R": np.diag([1e10, 1e-10])}).du == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Q": np.eye(3)}, r"Q: expected shape \(2, 2\), got \(3, 3\).*from A"),
        ({"B": [[0, 1]]}, r"B: expected shape \(2, 2\), got \(1, 2\)"),
        ({"E": 1}, "E: .*write the matrix out"),
        ({"Q": [1, 2]}, "Q: a flat list is ambiguous.*diagonal.*schedule"),
        ({"z_ref": [1, 2, 3, 4]}, "one vector for each step"),
        ({"A": [[1, 2], [3]]}, r"A\[1\].*ragged"),
        ({"A": [[1, np.nan], [3, 4]]}, r"A\[0\]\[1\]: expected a finite number"),
        ({"A": np.full((2, 2), np.inf)}, r"A\[0\]\[0\]: expected a finite number"),
        ({"A": np.eye(2) * 1j}, "expected a number"),
        ({"A": [[1, True], [3, 4]]}, "got True"),
        ({"A": []}, "A: is empty"),
        ({"R": "0,5"}, "0.5, not 0,5"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": [[[1]], [[1]], [[-1]], [[1]]]}, "at step 2"),
        ({"R": [[[1]], [[2]]]}, "schedule of 2 steps.*horizon is 4"),
        ({"R_mean": -1}, r"R \+ R_mean must be positive definite"),
        ({"Q": [[1, 2], [2, 1]], "horizon": "inf"}, "Q must be positive semidefinite.*-1"),
        ({"Q": [[1, 1], [0, 1]]}, "Q: must be symmetric"),
        ({"S": [[0, 3], [0, 0]], "horizon": "inf"}, r"Q \+ P \+ sym\(S\)"),
        ({"P_final": -1}, r"Q_final \+ P_final"),
        ({"Sigma_W": -1}, "Sigma_W must be positive semidefinite"),
        ({"Sigma_W": [np.eye(2)] * 4}, "cannot vary in time"),
        ({"horizon": "inf", "Q_final": 1}, "no final step"),
        ({"horizon": 0}, "horizon: expected a whole number"),
        ({"n_agents": 2.5}, "n_agents: expected a whole number"),
        ({"n_agents": 10**5000}, "n_agents: expected a finite number"),
        ({"discount": 1.5}, "at most 1"),
        ({"Q": None, "R": None}, "Missing required keys: Q, R"),
        ({"horizn": 3}, "Did you mean 'horizon'"),
        ({"gamma": 0.9}, "Did you mean 'discount'"),
        ({"a": 1}, "Duplicate key 'A'"),
        ({"Cx": 1}, "Cx needs noisy observation"),
        ({"sharing": "mean_observation"}, "needs noisy observation"),
        ({"sharing": "meanfeld"}, "Did you mean 'mean_field'"),
        ({"state_labels": ["one"]}, "state_labels: expected 2"),
        ({"format_version": 2}, "upgrade"),
        ({"types": [{"n_agents": 2}]}, "not at the top level"),
        (TYPED | {"types": [{"n_agents": 2, "P": 1}]}, r"types\[0\].P is shared"),
        (TYPED | {"types": [{"n_agents": 2}, {}]}, r"types\[1\].n_agents"),
        (TYPED | {"types": [{"n_agents": 2, "Sigma_V": 1}, {"n_agents": 1}]}, "Sigma_V is missing"),
        (TYPED | {"types": [{"n_agents": 2, "name": "a"}] * 2}, "two are named"),
        (TYPED | {"P": np.eye(4), "z_ref": [1, 2]}, "agree in width"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(MfgymError, match=message):
        Problem(**PLANAR | change)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n_agents=30", ("n_agents", 30)),
        (" sigma-w = 1e-3", ("Sigma_W", 0.001)),
        ("horizon=inf", ("horizon", "inf")),
        ("sharing=none", ("sharing", "none")),
        ("Sigma_V=null", ("Sigma_V", None)),
        ("A=[[1, .5], [0,1e-2]]", ("A", [[1, 0.5], [0, 0.01]])),
        ('name="12"', ("name", "12")),
    ],
)
def test_settings(text, expected):
    assert parse_setting(text) == expected


@pytest.mark.parametrize("text", ["n_agents", "=3", "A=", "A=[[1, 2]", "agnts=3"])
def test_bad_settings(text):
    with pytest.raises(MfgymError):
        parse_setting(text)


def test_every_key_is_an_attribute():
    problem = mfgym.load("SpaceHeatersNoisy")
    assert [key for key in TOP_KEYS if not hasattr(problem, key)] == []
    assert problem.A is problem.types[0].A and problem.agent_name == "heater"
    with pytest.raises(AttributeError, match=r"types\[k\]\.A"):
        _ = mfgym.load("DemandResponse").A
