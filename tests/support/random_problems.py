"""Seeded problems with every key."""

import contextlib

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem import Problem

FILTERS = {"mean_field": "baseline", "mean_observation": "central", "none": "local"}
STRUCTURES = [(False, "mean_field"), (False, "none"), *((True, sharing) for sharing in FILTERS)]
PLANT = dict(
    n_agents=6,
    horizon="inf",
    A=[[1.1, 0.3, 0.0], [-0.2, 0.7, 0.4], [0.1, 0.0, 0.5]],
    B=[[1.0, 0.2], [0.0, 0.5], [0.3, -0.4]],
    Q=np.diag([1.0, 2.0, 0.5]),
    R=[[1.0, 0.2], [0.2, 0.5]],
    Sigma_X=2,
    Sigma_W=0.3,
)


def random_problem(seed, noisy, sharing, horizon=None, discount=None):
    """Every key, with schedules, singular covariances, lone agents and one-step horizons."""
    rng = np.random.default_rng(seed)
    dx, du, dy = (int(size) for size in rng.permutation([1, 2, 3]))
    K, T = int(rng.choice([1, 1, 2, 3])), horizon or int(rng.choice([1, 4, 5]))
    gain = 0.15 if T == "inf" else 0.6

    def matrix(rows, columns, scale=1.0):
        return scale * rng.normal(size=(rows, columns))

    def square(size, least_rank=0):
        root = matrix(size, rng.integers(least_rank, size + 1))
        return root @ root.T

    def timed(draw):
        return np.array([draw() for _ in range(T)]) if T != "inf" and rng.random() < 0.4 else draw()

    def width(size):
        return size * int(rng.choice([1, K]))

    def own_keys():
        wide_x, wide_u = width(dx), width(du)
        keys = {
            "n_agents": int(rng.choice([1, 2, 4])),
            "A": timed(lambda: matrix(dx, dx, 2 * gain)),
            "B": timed(lambda: matrix(dx, du)),
            "D": timed(lambda: matrix(dx, wide_x, gain / 2)),
            "E": timed(lambda: matrix(dx, wide_u, gain)),
            "drift": timed(lambda: rng.normal(size=dx)),
            "Q": timed(lambda: square(dx, 1)),
            "R": timed(lambda: square(du) + 0.5 * np.eye(du)),
            "x_ref": timed(lambda: rng.normal(size=dx)),
            "init_mean": rng.normal(size=dx),
            "Sigma_X": square(dx),
            "Sigma_W": square(dx, dx * (T == "inf")),
        }
        if T != "inf":
            keys["Q_final"] = square(dx)
        if noisy:
            keys["Cx"] = timed(lambda: matrix(dy, dx))
            keys["Cz"] = timed(lambda: matrix(dy, wide_x, gain))
            keys["Sigma_V"] = square(dy, dy * (T == "inf"))
        return keys

    wide_x, wide_u, skew = width(dx), width(du), matrix(dx, dx)
    keys = {
        "horizon": T,
        "discount": discount or float(rng.choice([1.0, 0.8])),
        "sharing": sharing,
        "P": timed(lambda: square(wide_x)),
        "z_ref": timed(lambda: rng.normal(size=wide_x)),
        "R_mean": timed(lambda: square(wide_u)),
        "Sigma_X_common": square(dx),
        "Sigma_W_common": square(dx),
    }
    if T != "inf":
        keys["P_final"] = square(wide_x)
    if K > 1 and rng.random() < 0.5:
        # With weights of their own, S would need more of Q to keep the cost convex.
        return Problem(
            **keys, types=[own_keys() | {"weight": rng.uniform(0.2, 2)} for _ in range(K)]
        )
    keys["S"] = timed(lambda: square(dx) + skew - skew.T)
    return Problem(**keys, **(own_keys() if K == 1 else {"types": [own_keys() for _ in range(K)]}))


def widened(problem, seed):
    """With targets for the actions, cross terms and common noise by type.

    A finite horizon gets cross terms that are as large as an optimum allows, even if the cost is
    then indefinite.
    """
    rng, keys = np.random.default_rng([seed, 2]), problem.to_dict()
    dx, du, K = problem.dx, problem.du, problem.n_types
    time = (problem.stages,) if problem.finite and rng.random() < 0.5 else ()
    wide_x, wide_u = np.shape(keys["P"])[-1], np.shape(keys["R_mean"])[-1]
    keys["v_ref"] = rng.normal(size=(*time, wide_u))
    for key in ("Sigma_X_common", "Sigma_W_common"):
        keys[key] = (root := rng.normal(size=(K * dx, 2))) @ root.T
    crosses = [(keys, "cross_mean", rng.normal(size=(*time, wide_x, wide_u)))]
    for table in keys.get("types", [keys]):
        table["u_ref"] = rng.normal(size=(*time, du))
        table["Q"] = np.array(table["Q"]) + 0.3 * np.eye(dx)
        crosses.append((table, "cross", rng.normal(size=(*time, dx, du))))
    for size in 0.5 ** np.arange(12):
        for table, key, value in crosses:
            table[key] = size * value
        with contextlib.suppress(MfgymError):
            return Problem(**keys)
    raise AssertionError("no cross term is small enough")
