"""The model's equations for one step, as docs/model.md writes them.

They are pure functions of arrays, and use only operations that NumPy and JAX share. Components lie
along the last axis. `m` holds the step's matrices: see `matrices_at`.

    x, u, w: (..., agents of one type, components)      Z, V: (..., 1, stacked components)

Costs are by agent, (..., agents), or for the means (..., 1).
"""

from collections.abc import Sequence
from types import SimpleNamespace as Matrices
from typing import Any

import numpy as np

from mfgym.problem import AgentType, Problem, at
from mfgym.problem.record import specs_of

Values = Any  # a NumPy or a JAX array


def next_state(m: Matrices, x: Values, u: Values, Z: Values, V: Values, w: Values) -> Values:
    """`w` is the agent's own noise plus the common noise."""
    return times(m.A, x) + times(m.B, u) + times(m.D, Z) + times(m.E, V) + m.drift + w


def measurement(m: Matrices, x: Values, Z: Values, noise: Values) -> Values:
    return times(m.Cx, x) + times(m.Cz, Z) + noise


def own_cost(m: Matrices, x: Values, u: Values) -> Values:
    state, action = x - m.x_ref, u - m.u_ref
    return form(state, m.Q, state) + form(action, m.R, action) + 2 * form(state, m.cross, action)


def coupling_cost(m: Matrices, x: Values, Z: Values) -> Values:
    return form(x, m.S, Z)


def mean_cost(m: Matrices, Z: Values, V: Values) -> Values:
    state, action = Z - m.z_ref, V - m.v_ref
    squares = form(state, m.P, state) + form(action, m.R_mean, action)
    return squares + 2 * form(state, m.cross_mean, action)


def team_cost(
    step: "StepMatrices", x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values
) -> Values:
    """`x` and `u` have an entry for each type. The result is (...)."""
    total = mean_cost(step.shared, Z, V)[..., 0]
    for m, states, actions in zip(step.types, x, u, strict=True):
        by_agent = own_cost(m, states, actions) + coupling_cost(m, states, Z)
        total = total + m.weight * last_mean(by_agent)
    return total


def times(matrix: Values, vectors: Values) -> Values:
    if _is_short_for_jax(vectors):
        return sum(vectors[..., j, None] * matrix[..., j] for j in range(vectors.shape[-1]))
    return vectors @ matrix.swapaxes(-1, -2)


def form(left: Values, matrix: Values, right: Values) -> Values:
    terms = left * times(matrix, right)
    if _is_short_for_jax(terms):
        return sum(terms[..., j] for j in range(terms.shape[-1]))
    return terms.sum(axis=-1)


def last_mean(values: Values) -> Values:
    """The mean over the last axis. JAX compiles a product to faster code than it does a sum."""
    if isinstance(values, np.ndarray):
        return values.mean(axis=-1)
    return values @ np.full(values.shape[-1], 1 / values.shape[-1], values.dtype)


def _is_short_for_jax(vectors: Values) -> bool:
    """Its compiler fuses a sum that is written out, but calls a library for each short product."""
    return not isinstance(vectors, np.ndarray) and 0 < vectors.shape[-1] <= 6


class StepMatrices:
    """One step's matrices: each type's, and those that all share."""

    def __init__(self, types: Sequence[Matrices], shared: Matrices) -> None:
        self.types, self.shared = types, shared


def matrices_at(problem: Problem, t: Values, xp: Any = np) -> StepMatrices:
    """`t` is a step, or an array of them with one for each env. `xp` is NumPy or JAX's."""

    def of(record: AgentType | Problem) -> dict[str, Values]:
        found = {}
        for key, spec in specs_of(record).items():
            stored = getattr(record, key)
            array = at(stored, t, xp) if spec.per_step else xp.asarray(stored)
            found[key] = array[..., None, :] if len(spec.axes) == 1 else array
        return found

    types = [Matrices(**of(agent_type), weight=agent_type.weight) for agent_type in problem.types]
    return StepMatrices(types, Matrices(**of(problem)))


def final_matrices(problem: Problem, xp: Any = np) -> StepMatrices:
    """The final cost is the same cost with these: the discounted final weights, and no others."""
    step = matrices_at(problem, problem.steps - 1, xp)
    for m in step.types:
        m.Q, m.R, m.cross, m.S = problem.discount * m.Q_final, 0 * m.R, 0 * m.cross, 0 * m.S
    m = step.shared
    m.P, m.R_mean, m.cross_mean = problem.discount * m.P_final, 0 * m.R_mean, 0 * m.cross_mean
    return step
