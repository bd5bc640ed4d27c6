"""The selfish policy, against one agent's best response in a dense model of all the agents."""

import numpy as np
import pytest
from dense import Dense
from places import CASES

from mfgym.control import solve
from mfgym.control.linear import linear_cost, optimal_gains
from mfgym.control.selfish import selfish_gains
from mfgym.errors import MfgymError
from mfgym.policies import RiccatiPolicy, SelfishPolicy
from mfgym.problem import Problem, at, load
from mfgym.scoring import rollout, score

UNCOUPLED = {"D": 0, "E": 0, "S": 0, "P": 0, "P_final": 0, "R_mean": 0}


def case(name, **overrides):
    return load(CASES / f"{name}.toml", **overrides)


def with_each_type(problem, n):
    if problem.n_types == 1:
        return problem.with_agents(n)
    return problem.replace(types=[{**kind, "n_agents": n} for kind in problem.to_dict()["types"]])


def best_response_gain(problem, gains):
    """What the last agent saves of its own cost, mean-field terms included, by deviating alone.

    The state is every agent's, then 1. Each matrix below maps (state, own action) to its name.
    """
    n, dx, du, discount = problem.n_agents, problem.dx, problem.du, problem.discount
    size, me = n * dx + 1, problem.types[-1]
    basis = np.eye(size + du)
    x, one, free = basis[: size - 1].reshape(n, dx, -1), basis[size - 1], basis[size:]
    Z = np.vstack([x[agents].mean(axis=0) for agents in problem.slices])
    kinds = np.repeat(range(problem.n_types), [kind.n_agents for kind in problem.types])

    def tracking(t, Q, P):
        own, mean = x[-1] - np.outer(at(me.x_ref, t), one), Z - np.outer(at(problem.z_ref, t), one)
        return own.T @ Q @ own + mean.T @ P @ mean

    def model(t):
        law = (at(gains.Kz, t) @ Z + np.outer(at(gains.k, t), one)).reshape(-1, du, size + du)
        u = at(gains.Kx, t)[kinds] @ (x - Z.reshape(-1, dx, size + du)[kinds]) + law[kinds]
        conforming = u[-1, :, :size].copy()
        u[-1] = free
        V = np.vstack([u[agents].mean(axis=0) for agents in problem.slices])
        moves = [
            at(k.A, t) @ x[agents]
            + at(k.B, t) @ u[agents]
            + at(k.D, t) @ Z
            + at(k.E, t) @ V
            + np.outer(at(k.drift, t), one)
            for k, agents in zip(problem.types, problem.slices, strict=True)
        ]
        cost = tracking(t, at(me.Q, t), at(problem.P, t)) + x[-1].T @ at(me.S, t) @ Z
        for state, x_ref, action, u_ref, cross, R in (
            (x[-1], me.x_ref, free, me.u_ref, me.cross, me.R),
            (Z, problem.z_ref, V, problem.v_ref, problem.cross_mean, problem.R_mean),
        ):
            off, pushed = state - np.outer(at(x_ref, t), one), action - np.outer(at(u_ref, t), one)
            cost += pushed.T @ at(R, t) @ pushed + 2 * off.T @ at(cross, t) @ pushed
        motion = np.vstack([np.concatenate(moves).reshape(n * dx, -1), one])
        return motion, (cost + cost.T) / 2, conforming

    def covariance(key):
        total = Dense(problem).common(getattr(problem, f"{key}_common"))
        for i, k in enumerate(kinds):
            total[i * dx : (i + 1) * dx, i * dx : (i + 1) * dx] += getattr(problem.types[k], key)
        return np.pad(total, (0, 1))

    steps = problem.stages if problem.finite else 150
    models, noise = [model(t) for t in range(problem.stages)], covariance("Sigma_W")
    start = np.append([problem.types[k].init_mean for k in kinds], 1)
    totals = []
    for deviates in (False, True):
        M, rest = tracking(steps - 1, me.Q_final, problem.P_final)[:size, :size], 0.0
        for t in reversed(range(steps)):
            motion, cost, K = at(models, t)
            rest = discount * (rest + np.vdot(M, noise))
            G = cost + discount * motion.T @ M @ motion
            if deviates:
                K = -np.linalg.solve(G[size:, size:], G[size:, :size])
            closed = np.vstack([np.eye(size), K])
            M = closed.T @ G @ closed
            M = (M + M.T) / 2
        totals.append(rest + start @ M @ start + np.vdot(M, covariance("Sigma_X")))
    return totals[0] - totals[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["space_heaters", "full_every_term", "full_time_varying", "infinite_discounted", "types_full"]
    + ["wide_every_term", "wide_types", "wide_discounted", "wide_free_actions"],
)
def test_a_best_response_gains_nothing_as_the_population_grows(name):
    small, large = (with_each_type(case(name), n) for n in (6, 24))
    gain_small, gain_large = (best_response_gain(p, selfish_gains(p)) for p in (small, large))
    assert 0 < gain_large < gain_small / 8  # 1/n^2 would give 16
    # The same check tells that the team's optimum is no equilibrium.
    assert best_response_gain(large, optimal_gains(solve(large))) > 5 * gain_large


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["infinite_average", "infinite_discounted", "types_infinite", "wide_discounted"]
)
def test_the_infinite_horizon_is_the_limit_of_long_ones(name):
    forever, long = selfish_gains(case(name)), selfish_gains(case(name, horizon=300))
    for limit, gain in zip(forever.arrays, long.arrays, strict=True):
        np.testing.assert_allclose(gain[0], limit[0], atol=1e-8)


@pytest.mark.parametrize(
    "name",
    ["full_every_term", "infinite_average", "noisy_every_term", "noisy_mean_observation"]
    + ["sharing_none"],
)
def test_without_coupling_selfish_is_riccati(name):
    problem = case(name, **UNCOUPLED)
    selfish, team = (rollout(kind(problem), problem) for kind in (SelfishPolicy, RiccatiPolicy))
    np.testing.assert_allclose(selfish.actions, team.actions, atol=1e-4)


def test_selfish_heaters_cost_about_140_percent_more():
    problem = load("SpaceHeaters")
    cost = linear_cost(problem, selfish_gains(problem))
    assert cost / solve(problem).optimal_cost - 1 == pytest.approx(1.4, abs=0.05)
    result = score("selfish", problem, episodes=200)
    assert abs(result.cost - cost) < result.regret_ci[1] - result.regret_ci[0]


def test_without_sharing_agents_expect_the_selfish_path():
    # With no randomness the expected path is the real one, so seeing z changes nothing.
    blind = case("sharing_none", Sigma_X=0, Sigma_W=0)
    runs = [rollout("selfish", p) for p in (blind, blind.replace(sharing="mean_field"))]
    np.testing.assert_allclose(runs[0].actions, runs[1].actions, atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        # Each agent wants u = -(x + E v) / 2, so v = -z/2 + v has no solution.
        ({"horizon": 1, "A": 1, "E": -2, "Q_final": 1}, "at step 0"),
        # Nobody pays for its own state, so nobody holds back the mean.
        ({"horizon": "inf", "A": 0.5, "D": 1, "Q": 0, "P": 1}, "no stable path"),
        # The roots of 0.9 r^2 - 0.3 r - 0.3 are both stable.
        ({"horizon": "inf", "A": 0.9, "D": -1.2, "E": -1.43}, "many paths"),
    ],
)
def test_a_game_without_one_equilibrium_is_refused(keys, message):
    problem = Problem(**{"n_agents": 5, "B": 1, "Q": 1, "R": 1, **keys})
    with pytest.raises(MfgymError, match=f"no unique equilibrium.*{message}"):
        SelfishPolicy(problem)
