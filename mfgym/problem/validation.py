"""From a problem's tidied keys to its record, and the conditions for it to have an optimum."""

import hashlib
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.linalg import ROUNDING, Array, is_from_float32, semidefinite_spectrum
from mfgym.problem.keys import Keys, override, type_names
from mfgym.problem.record import SHARED_ARRAYS, TYPE_ARRAYS, AgentType, ProblemRecord, specs_of
from mfgym.problem.shapes import Sizes, find_sizes, full_shape, on_type_means
from mfgym.problem.split import (
    WEIGHTS,
    Subproblem,
    deviation_problem,
    mean_field_problem,
    type_suffix,
)
from mfgym.problem.values import at, check_problem_size, frozen
from mfgym.riccati import step_back

SINGULAR = 1e-14  # an eigenvalue of a matrix that is scaled to a unit diagonal
_FEW_DIGITS = 1e-4  # a negative eigenvalue this small may come from truncated numbers
_SCALE_FLOOR = 1e-8  # times the largest H so far; rounding leaves less than its square of that H
_COVARIANCE = "A covariance cannot give any direction a negative variance."
_STATE_COST = "Otherwise the cost rewards a diverging state; check the signs."
_ACTION_COST = (
    "Check the signs, add a small diagonal, or give the last action an effect by Q_final."
)
_CROSS = "The product of state and action outweighs their squares."


def record_fields(keys: Keys) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a `ProblemRecord`, and for each key a value by which problems are compared."""
    _check_consistency(keys)
    sizes = find_sizes(keys)
    tables = keys.get("types", [{}])
    settings = _settings(keys, sizes)
    check_problem_size(*(settings[key] for key in ("stages", "n_types", "dx", "du", "dy")))
    counts = tuple(agents.stop - agents.start for agents in settings["slices"])
    # Recorded before the shares enter, so that another n differs in n_agents alone.
    content = {key: settings[key] for key in ("horizon", "discount", "sharing", "warp", "noise")}
    content |= {"types": len(tables), "n_agents": counts}
    content["weight"] = tuple(t.get("weight", 1.0 if len(tables) == 1 else None) for t in tables)
    from_float32 = set()

    def build(key: str, table: Keys, where: str = "") -> Array:
        given = table.get(key, keys.get(key, frozen(1.0) if key == "Cx" else None))
        if given is not None and is_from_float32(given):
            from_float32.add(key)
        array = full_shape(key, where + key if key in table else key, given, sizes)
        digest = (array.shape, hashlib.sha256(array.tobytes()).digest()) if array.any() else 0
        content[key] = (*content.get(key, ()), digest)
        return frozen(on_type_means(key, array, settings["shares"], sizes))

    shared = {key: build(key, {}) for key in SHARED_ARRAYS}
    types = tuple(
        AgentType(
            name=name,
            n_agents=counts[k],
            weight=table.get("weight", float(settings["shares"][k])),
            **{key: shared[key] for key in shared.keys() & specs_of(AgentType)},
            **{key: build(key, table, f"types[{k}].") for key in TYPE_ARRAYS},
        )
        for k, (name, table) in enumerate(zip(type_names(keys), tables, strict=True))
    )
    content["Sigma_V"] += (settings["noisy"], settings["dy"] if settings["noisy"] else 0)
    arrays = {key: shared[key] for key in specs_of(ProblemRecord)}
    return {**settings, **arrays, "types": types, "from_float32": frozenset(from_float32)}, content


def apply_changes(keys: Keys, changes: dict[str, Any]) -> Keys:
    """`keys` with `changes` applied."""
    merged = override(keys, changes)
    if changes:
        _check_consistency(merged)
        length = find_sizes(merged).length
        # Labels describe the old components, so they go when a change alters the dimension.
        for key, axis in (("state_labels", "x"), ("action_labels", "u")):
            if key not in changes and len(merged.get(key, ())) != length[axis]:
                merged.pop(key, None)
    return merged


def check_existence(problem: ProblemRecord) -> None:
    """Refuse a problem that has no optimum, or a covariance that is not semidefinite.

    On a finite horizon, every H_t = R + discount B'M_{t+1}B must be positive definite. That is
    certain if the costs are convex. An infinite horizon needs a cost that is never negative.
    """
    for k, agent_type in enumerate(problem.types):
        of_type = type_suffix(problem, k)
        for key in ("Sigma_X", "Sigma_W", "Sigma_V"):
            _require_covariance(key + of_type, getattr(agent_type, key))
        if agent_type.n_agents > 1:  # a lone agent never deviates
            names = [key + of_type for key in ("Q", "R", "cross", "Q_final")]
            _require_optimum(deviation_problem(problem, k), problem, names)
    for key in ("Sigma_X_common", "Sigma_W_common"):
        _require_covariance(key, getattr(problem, key))
    sums = ["Q + P + sym(S)", "R + R_mean", "cross + cross_mean", "Q_final + P_final"]
    _require_optimum(mean_field_problem(problem), problem, sums)


@np.errstate(over="ignore", invalid="ignore")
def step_without_optimum(sub: Subproblem, problem: ProblemRecord) -> int | None:
    """The last step at which H is not positive definite. An overflow is left to the solver."""
    size = sub.A.shape[1]
    root = np.sqrt(problem.discount)
    M = np.array(sum(term.weight for term in sub.final))[0]
    W = np.array(sum(term.weight for term in sub.running))
    abs_R = np.array(sum(abs(term.weight[:, size:, size:]) for term in sub.running))
    largest = np.zeros(sub.B.shape[2])
    for t in reversed(range(problem.steps)):
        A, B = root * at(sub.A, t), root * at(sub.B, t)
        scale = np.diag(at(abs_R, t) + abs(B.T) @ abs(M) @ abs(B))
        if not np.isfinite(scale).all():
            return None
        largest = np.maximum(largest, scale)
        unit = np.sqrt(np.where(largest > 0, scale + _SCALE_FLOOR * largest, 1.0))
        H = at(W, t)[size:, size:] + B.T @ M @ B
        if np.linalg.eigvalsh(H / np.outer(unit, unit))[0] <= SINGULAR:
            return t
        M = step_back(M, A, B, at(W, t)).M
    return None


def _settings(keys: Keys, sizes: Sizes) -> dict[str, Any]:
    """Every attribute of a `Problem` but its matrices."""
    tables = keys.get("types", [keys])
    counts = [table["n_agents"] for table in tables]
    finite = keys["horizon"] != "inf"
    discount = keys.get("discount", 1.0)
    return {
        "name": keys.get("name", "Problem"),
        "state_labels": _labels(keys, "state", sizes.length["x"]),
        "action_labels": _labels(keys, "action", sizes.length["u"]),
        "time_label": keys.get("time_label", "step"),
        "n_agents": sum(counts),
        "horizon": keys["horizon"],
        "finite": finite,
        "stages": keys["horizon"] if finite else 1,
        "average": not finite and discount == 1,
        "discount": discount,
        "noise": keys.get("noise", "gaussian"),
        "noisy": "Sigma_V" in keys or "Sigma_V" in tables[0],
        "sharing": keys.get("sharing", "mean_field"),
        "warp": keys.get("warp", 0),
        **{f"d{axis}": length for axis, length in sizes.length.items()},
        "n_types": len(tables),
        "slices": tuple(map(slice, accumulate(counts, initial=0), accumulate(counts))),
        "shares": frozen([count / sum(counts) for count in counts]),
    }


def _labels(keys: Keys, what: str, count: int) -> tuple[str, ...]:
    default = (what,) if count == 1 else tuple(f"{what} {i}" for i in range(count))
    labels = keys.get(f"{what}_labels", default)
    if len(labels) != count:
        raise MfgymError(
            f"{what}_labels: expected {count}, one for each component of the {what}, "
            f"got {len(labels)}."
        )
    return labels


def _check_consistency(keys: Keys) -> None:
    """Refuse keys that are missing, contradict each other or would have no effect."""
    if "types" in keys and "n_agents" in keys:
        raise MfgymError("n_agents: with types, give it in each type and not at the top level.")
    inherited = {key: keys[key] for key in ("n_agents", *TYPE_ARRAYS) if key in keys}
    tables = [inherited | table for table in keys.get("types", [{}])]
    _check_required(keys, tables)
    _check_observation(keys, tables)
    names = type_names(keys)
    for name in names:
        if names.count(name) > 1:
            raise MfgymError(f"types: two are named {name!r}. Give each its own name.")
    for key in ("Q_final", "P_final"):
        if keys["horizon"] == "inf" and any(key in t and t[key].any() for t in (keys, *tables)):
            raise MfgymError(f"{key}: an infinite horizon has no final step. Set {key} to 0.")


def _check_required(keys: Keys, tables: list[Keys]) -> None:
    missing = [] if "horizon" in keys else ["horizon"]
    for key in ("n_agents", "A", "B", "Q", "R"):
        lacking = [k for k, table in enumerate(tables) if key not in table]
        if len(lacking) == len(tables):
            missing.append(key)
        else:
            missing += [f"types[{k}].{key}" for k in lacking]
    if missing:
        noun = "keys" if len(missing) > 1 else "key"
        raise MfgymError(
            f"Missing required {noun}: {', '.join(missing)}. "
            "A problem needs n_agents, horizon, A, B, Q and R."
        )


def _check_observation(keys: Keys, tables: list[Keys]) -> None:
    noisy = ["Sigma_V" in table for table in tables]
    if any(noisy) and not all(noisy):
        raise MfgymError(
            f"types[{noisy.index(False)}].Sigma_V is missing, but another type has one. "
            "Give every type a Sigma_V; 0 means exact measurements."
        )
    if any(noisy) and keys.get("noise", "gaussian") != "gaussian":
        raise MfgymError(
            f'noise: expected "gaussian" under noisy observation, got "{keys["noise"]}". With '
            "other noise a nonlinear filter can beat the Kalman filter, so no lower bound is "
            "known. Leave out noise or Sigma_V."
        )
    if not any(noisy):
        unused = [key for key in ("Cx", "Cz") if any(key in table for table in tables)]
        if keys.get("sharing") == "mean_observation":
            unused.append('sharing = "mean_observation"')
        if unused:
            raise MfgymError(
                f"{unused[0]} needs noisy observation. "
                "Give Sigma_V as well (0 means exact measurements), or leave it out."
            )


def _require_covariance(label: str, matrix: Array) -> None:
    if flaw := _flaw(label, [matrix[None]], _COVARIANCE, ROUNDING, forgiving=True):
        raise MfgymError(flaw)


def _require_optimum(sub: Subproblem, problem: ProblemRecord, names: list[str]) -> None:
    """`names` are those of the subproblem's weights, for messages."""
    Q, R, cross, Q_final = names
    size = sub.A.shape[1]
    weights = [term.weight for term in sub.running]
    find = partial(_flaw, rounding=problem.rounding_of(*WEIGHTS), forgiving=not problem.finite)
    flaw = (
        find(R, [W[:, size:, size:] for W in weights], _ACTION_COST, strict=problem.finite)
        or find(Q, [W[:, :size, :size] for W in weights], _STATE_COST)
        or find(f"the joint weight with {cross}", weights, _CROSS)
        or find(Q_final, [term.weight for term in sub.final], _STATE_COST)
    )
    if flaw and not problem.finite:
        raise MfgymError(f"The {sub.name} has no optimum: on an infinite horizon, {flaw}")
    if flaw and (step := step_without_optimum(sub, problem)) is not None:
        raise MfgymError(
            f"The {sub.name} has no optimum: at step {step}, H = R + discount B'MB is not positive "
            f"definite, so some action costs nothing, or lowers the cost without limit. For an "
            f"optimum to be certain, {flaw}"
        )


def _flaw(
    label: str,
    terms: list[Array],
    advice: str,
    rounding: float,
    forgiving: bool,
    strict: bool = False,
) -> str | None:
    """Why the sum of `terms` is not positive semidefinite, or definite if `strict`."""
    least = semidefinite_spectrum(terms, rounding, forgiving).values[:, 0]
    bad = least <= SINGULAR if strict else least < -rounding
    if not bad.any():
        return None
    t = int(bad.argmax())
    total = np.array(sum(terms))
    if not strict and least[t] > -_FEW_DIGITS:
        advice = (
            "That is as small as the rounding of float32, or of printed numbers: compute the "
            "matrix in float64, and give all its digits."
        )
    kind = "definite" if strict else "semidefinite"
    when = f" at step {t}" if len(total) > 1 else ""
    found = f"its smallest eigenvalue is {np.linalg.eigvalsh(total[t])[0]:.4g}"
    return f"{label} must be positive {kind}, but{when} {found}. {advice}"
