"""The LQ subproblems of a team: one for each type's deviations, and one for the means Z.

A cost is a list of terms on the state and the action together, (s, u). Arrays have a time axis.
"""

from typing import NamedTuple

import numpy as np

from mfgym.linalg import Array, added, diagonal, stacked, transposed
from mfgym.problem.record import AgentType, ProblemRecord

WEIGHTS = ("Q", "R", "cross", "S", "P", "R_mean", "cross_mean", "Q_final", "P_final")


class Term(NamedTuple):
    """(w - reference)' weight (w - reference)."""

    weight: Array
    reference: Array


class Subproblem(NamedTuple):
    """s+ = A s + B u + ..., at the `running` cost of (s, u), and the `final` cost of s."""

    name: str
    A: Array
    B: Array
    running: list[Term]
    final: list[Term]


def deviation_problem(problem: ProblemRecord, k: int) -> Subproblem:
    """The subproblem of (x_i - z_k, u_i - v_k), without the type's weight."""
    agent_type = problem.types[k]
    origin = np.zeros((1, problem.dx + problem.du))
    return Subproblem(
        "deviation system" + type_suffix(problem, k),
        agent_type.A,
        agent_type.B,
        [Term(own_term(agent_type).weight, origin)],
        [Term(agent_type.Q_final[None], origin[:, : problem.dx])],
    )


def mean_field_problem(problem: ProblemRecord) -> Subproblem:
    """The subproblem of (Z, V). Each cost's first term is the agents' own; the rest are shared."""

    def each(key: str) -> list[Array]:
        return [getattr(agent_type, key) for agent_type in problem.types]

    def weighted(key: str) -> list[Array]:
        return [
            agent_type.weight * np.array(getattr(agent_type, key), ndmin=3)
            for agent_type in problem.types
        ]

    own = joint(*(diagonal(weighted(key)) for key in ("Q", "cross", "R")))
    references = stacked(each("x_ref") + each("u_ref"))
    S = stacked(weighted("S"))
    shared = joint(problem.P, problem.cross_mean, problem.R_mean)
    coupling = joint((S + transposed(S)) / 2, 0 * problem.cross_mean[:1], 0 * problem.R_mean[:1])
    return Subproblem(
        "mean-field system",
        added(diagonal(each("A")), stacked(each("D"))),  # A + D
        added(diagonal(each("B")), stacked(each("E"))),  # B + E
        [
            Term(own, references),
            Term(shared, stacked([problem.z_ref, problem.v_ref])),
            Term(coupling, 0 * references[:1]),
        ],
        [
            Term(diagonal(weighted("Q_final")), stacked(each("x_ref"))[-1:]),
            Term(problem.P_final[None], problem.z_ref[-1:]),
        ],
    )


def own_term(agent_type: AgentType) -> Term:
    """The cost that one agent pays on its own state and action."""
    weight = joint(agent_type.Q, agent_type.cross, agent_type.R)
    return Term(weight, stacked([agent_type.x_ref, agent_type.u_ref]))


def joint(state: Array, cross: Array, action: Array) -> Array:
    """The weight on (s, u) that gives s' state s + 2 s' cross u + u' action u."""
    return stacked([stacked([state, cross], 2), stacked([transposed(cross), action], 2)])


def common_covariance(problem: ProblemRecord, key: str) -> Array:
    """Sigma_X_common or Sigma_W_common as the covariance of the draws for Z."""
    given = getattr(problem, key)
    copies = problem.n_types * problem.dx // len(given)
    return np.tile(given, (copies, copies))


def common_covariance_of(problem: ProblemRecord, key: str, k: int) -> Array:
    """The same for one type, (dx, dx)."""
    block = slice(k * problem.dx, (k + 1) * problem.dx)
    return common_covariance(problem, key)[block, block]


def type_suffix(problem: ProblemRecord, k: int) -> str:
    """What a message adds to name type `k`, if there are several."""
    return f" of type {problem.types[k].name!r}" if problem.n_types > 1 else ""
