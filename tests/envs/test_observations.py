"""What observations hold: the layout, history, the Kalman estimate, consensus and divergence."""

import tracemalloc

import networkx as nx
import numpy as np
import pytest
from places import CASES
from scipy import sparse

from mfgym.envs import Batch, Consensus, Layout, MeanFieldEnv
from mfgym.errors import MfgymError
from mfgym.problem import TASKS, Problem, at, load

pytestmark = pytest.mark.filterwarnings("error")


def random_actions(batch, rng):
    return rng.uniform(-0.3, 0.3, (batch.num_envs, batch.problem.n_agents, batch.problem.du))


def close(actual, expected):
    np.testing.assert_allclose(actual, np.broadcast_to(expected, actual.shape), 1e-5, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("units", ["normalized", "physical"])
@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_observations_hold_the_present_and_only_what_the_agent_may_know(path, units):
    batch, rng = Batch(path, 2, units=units), np.random.default_rng(0)
    problem, layout, simulator = batch.problem, batch.layout, batch.simulator
    rows, u = batch.reset([0, 1]), 0.0
    for t in range(min(batch.episode_steps, 5) + 1):
        if t:
            actions = random_actions(batch, rng)
            rows, u = batch.step(actions).rows, actions * layout.action_scale
        y, kinds = simulator.y.transpose(1, 2, 0), layout.type_of(rows[0])
        assert list(np.bincount(kinds)) == [kind.n_agents for kind in problem.types]
        known = {"own": y, "z_ref": at(problem.z_ref, t), "type": np.eye(problem.n_types)[kinds]}
        known["x_ref"] = [at(problem.types[k].x_ref, t) for k in kinds]
        known["u_ref"] = [at(problem.types[k].u_ref, t) for k in kinds]
        known["v_ref"] = at(problem.v_ref, t)
        if problem.sharing != "none":
            known["mean"] = simulator.Z.T[:, None]
        if problem.sharing == "mean_observation":
            known["mean_reading"] = np.hstack([y[:, s].mean(1) for s in problem.slices])[:, None]
        if problem.noisy:
            known["last_action"] = u
        if problem.finite:
            known["time_left"] = problem.stages - t
            assert (layout.step_of(rows) == t).all()
        required = known.keys() - {"x_ref", "z_ref", "u_ref", "v_ref", "type"}
        assert required <= layout.fields.keys() and rows.dtype == np.float32
        for field in layout.fields:
            close(layout.read(rows, field), known[field])


@pytest.mark.parametrize("task", TASKS)
def test_scales_do_not_depend_on_the_number_of_agents(task):
    few, many = (Layout(load(task).with_agents(n)) for n in (31, 3001))
    for name in ("offset", "scale", "action_scale"):
        np.testing.assert_allclose(getattr(few, name), getattr(many, name), atol=1e-12)


def test_references_appear_only_where_they_vary():
    assert list(Layout("SpaceHeaters").fields) == ["own", "mean", "time_left"]
    assert list(Layout("DemandResponse").fields) == ["own", "mean", "z_ref", "type", "time_left"]
    batch = Batch(load("Coupled", horizon=3, x_ref=[[1.0], [5.0], [2.0]]))
    rows = [batch.reset([0])] + [batch.step(np.zeros((1, 30, 1))).rows for _ in range(3)]
    close(batch.layout.read(rows, "x_ref")[:, 0, 0, 0], [1, 5, 2, 2])


def test_actions_are_not_clipped():
    batch = Batch(Problem(n_agents=2, horizon=2, A=0, B=1, Q=1, R=1, Sigma_X=1))
    batch.reset([0])
    batch.step([[[50.0], [-7.0]]])
    close(batch.simulator.x[0, 0], np.array([50, -7]) * batch.layout.action_scale)


def test_history_holds_the_previous_observations_and_starts_afresh():
    batch, rng = Batch("CoupledNoisy", 2, history=2), np.random.default_rng(0)
    size, width = batch.layout.row_size, batch.layout.fields["last_action"].stop
    seen = [batch.reset([0, 1])] * 2
    for _ in range(4):
        rows = batch.step(random_actions(batch, rng)).rows
        assert (rows[..., size:] == np.dstack([r[..., :width] for r in seen[:-3:-1]])).all()
        seen.append(rows)
    rows = batch.reset(mask=[True, False])
    assert (rows[0, :, size:] == np.tile(rows[0, :, :width], 2)).all()
    assert (rows[1] == seen[-1][1]).all()


def test_restart_sets_time_and_state_and_counts_steps_afresh():
    batch = Batch("SpaceHeaters", 3, episode_steps=2)
    before = batch.reset([0, 1, 2])
    rows = batch.restart([88, 5, 7], np.full((2, 3, 30), 20.0), [True, True, False])
    assert list(batch.layout.step_of(rows[:, 0])) == [88, 5, 0] and (rows[2] == before[2]).all()
    close(batch.layout.read(rows[:2], "mean"), 20)
    for _ in range(2):
        step = batch.step(np.zeros((3, 30, 1)))
    assert list(step.terminated) == [True, False, False]
    assert list(step.truncated) == [False, True, True]


@pytest.mark.parametrize("sharing", ["mean_field", "none"])
def test_kalman_estimate_is_the_conditional_mean(sharing):
    """Against conditioning one joint Gaussian on all of an agent's measurements at once."""
    rng = np.random.default_rng(1)
    A, B, C = rng.normal(size=(3, 3)) / 2, rng.normal(size=(3, 1)), rng.normal(size=(2, 3))
    D, Cz = rng.normal(size=(3, 3)) / 4, rng.normal(size=(2, 3))
    D, Cz = (D, Cz) if sharing == "mean_field" else (0 * D, 0 * Cz)
    keys = dict(A=A, B=B, D=D, Cx=C, Cz=Cz, Q=1, R=1, drift=0.3, init_mean=1.0, sharing=sharing)
    noise = dict(Sigma_X=1.5, Sigma_X_common=0.5, Sigma_W=0.8, Sigma_W_common=1.2, Sigma_V=0.5)
    problem = Problem(n_agents=5, horizon=4, **noise, **keys)
    batch = Batch(problem, units="physical", kalman=True)
    rows, simulator = batch.reset([0]), batch.simulator
    mean, loading = np.ones(3), np.eye(3, 15)  # x = mean + loading (x_0, w_0, ..., w_3)
    innovations, loadings = [], []
    for t in range(4):
        Z = simulator.Z[:, 0].copy()
        innovations.extend(simulator.y[:, 0, 2] - C @ mean - Cz @ Z)
        loadings.extend(C @ loading)
        H = np.array(loadings)
        weights = np.linalg.solve(2 * H @ H.T + 0.5 * np.eye(len(H)), innovations)
        close(rows[0, 2, -3:], mean + 2 * loading @ H.T @ weights)
        u = random_actions(batch, rng)
        rows = batch.step(u).rows
        mean = A @ mean + B @ u[0, 2] + D @ Z + 0.3
        loading = A @ loading + np.eye(3, 15, 3 * (t + 1))


def seen_means(problem, graph, rounds):
    batch = Batch(problem, 2, consensus=Consensus(graph, rounds))
    return batch.layout.read(batch.reset([0, 1]), "mean"), batch.simulator


@pytest.mark.parametrize("task, n", [("Swarm", 20), ("DemandResponse", 31)])
def test_consensus_on_the_complete_graph_is_exact_sharing(task, n):
    for graph in ("complete", np.ones((n, n)), nx.complete_graph(n)):
        seen, simulator = seen_means(task, graph, 1)
        close(seen, simulator.Z.T[:, None])


def test_consensus_on_a_ring_averages_neighbours():
    ring = nx.cycle_graph(30)
    for graph in ("ring", ring, nx.to_numpy_array(ring), nx.to_scipy_sparse_array(ring)):
        seen, simulator = seen_means("SpaceHeaters", graph, 2)
        x = simulator.x.transpose(1, 2, 0)
        close(seen, sum(np.roll(x, k, axis=1) * (3 - abs(k)) / 9 for k in range(-2, 3)))


def test_consensus_on_an_uneven_graph_keeps_the_mean_and_converges():
    seen, simulator = seen_means("DemandResponse", nx.star_graph(30), 1)
    close(seen.mean(axis=1), simulator.Z.T)
    close(seen_means("DemandResponse", nx.star_graph(30), 600)[0], simulator.Z.T[:, None])


@pytest.mark.parametrize("n", [1, 2, 50_000])
def test_a_ring_of_any_size(n):
    seen, simulator = seen_means(load("Coupled", n_agents=n), "ring", 3)
    close(seen.mean(axis=1), simulator.Z.T)


@pytest.mark.parametrize(
    "task, graph, rounds, message",
    [
        ("Coupled", "star", 1, "graph must be"),
        ("Coupled", None, 1, "graph must"),
        ("Coupled", "ring", -1, "rounds: expected a whole number"),
        ("Coupled", np.ones((3, 3)), 1, "one node per agent"),
        ("Coupled", np.tri(30), 1, "undirected"),
        ("Coupled", -np.ones((30, 30)), 1, "negative"),
        ("Coupled", sparse.eye_array(30), 1, "30 connected components"),
        ("CoupledNoisy", "ring", 1, "needs full observation"),
    ],
)
def test_a_bad_consensus_is_named(task, graph, rounds, message):
    with pytest.raises(MfgymError, match=message):
        seen_means(task, graph, rounds)


def test_divergence_is_reported_early_and_never_ends_the_episode():
    env = MeanFieldEnv(Problem(n_agents=3, horizon=400, A=10, B=1, Q=1, R=1, Sigma_X=1))
    env.reset(seed=0)
    with pytest.warns(RuntimeWarning, match="diverged") as caught:
        steps = [env.step(np.zeros(3)) for _ in range(400)]
    assert len(caught) == 1
    observations, rewards, terminated, _, infos = zip(*steps, strict=True)
    first = [info["diverged"] for info in infos].index(True)
    assert abs(observations[first]).max() < 1e8 and all(i["diverged"] for i in infos[first:])
    assert terminated.index(True) == 399 and rewards[-1] == -np.inf
    assert all(observation in env.observation_space for observation in observations)
    env.reset()
    assert not env.step(np.zeros(3))[4]["diverged"]


def test_a_diverged_env_leaves_the_others_alone():
    calm, wild = Batch("Swarm", 2, reward="local"), Batch("Swarm", 2, reward="local")
    calm.reset([0, 1])
    wild.reset([0, 1])
    actions = np.zeros((2, 20, 2))
    for _ in range(3):
        expected, step = calm.step(actions), wild.step(actions + [[[1e308]], [[0]]])
        assert list(step.diverged) == [True, False] and np.isfinite(step.rows).all()
        assert (step.rows[1] == expected.rows[1]).all() and step.cost[1] == expected.cost[1]


def test_memory_is_a_few_hundred_bytes_an_agent():
    n = 50_000
    tracemalloc.start()
    env = MeanFieldEnv("SpaceHeaters", n_agents=n, horizon=20)
    env.reset(seed=0)
    for _ in range(20):
        env.step(np.zeros(n, dtype=np.float32))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak / n < 500
