"""Estimating the mean-field by rounds of averaging between neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Array, Problem

_GRAPHS = (
    'graph must be "ring", "complete", an adjacency matrix, a NetworkX graph or '
    '{"edges": [[i, j], ...]}'
)


@dataclass(frozen=True)
class Consensus:
    """Each agent sees its own estimate of the mean-field, after `rounds` of averaging per step.

    `graph` is "ring", "complete", a symmetric adjacency matrix (dense or SciPy sparse),
    {"edges": [[i, j], ...]} or a NetworkX graph, whose nodes are the agents in its own order. Only
    which edges exist matters: averaging uses Metropolis weights, 1 / (1 + the larger degree of the
    two ends).
    """

    graph: Any = "ring"
    rounds: int = 1

    def __post_init__(self) -> None:
        check_integer("rounds", self.rounds, 0)
        if isinstance(self.graph, str) and self.graph not in ("ring", "complete"):
            raise MfgymError(f"{_GRAPHS}; got {self.graph!r}.")


class Averaging:
    """A `Consensus` on one problem's agents."""

    def __init__(self, consensus: Consensus | Mapping[str, Any], problem: Problem) -> None:
        if isinstance(consensus, Mapping) and set(consensus) <= {"graph", "rounds"}:
            consensus = Consensus(**consensus)
        if not isinstance(consensus, Consensus):
            raise MfgymError(
                "consensus must be a Consensus, or a dict with the keys graph and rounds; "
                f"got {consensus!r}."
            )
        if problem.noisy:
            raise MfgymError(
                "consensus needs full observation: agents average their states, which under "
                "noisy observation they do not know. Use a problem without Sigma_V."
            )
        if problem.sharing != "mean_field":
            raise MfgymError(f'consensus needs sharing="mean_field"; got {problem.sharing!r}.')
        self._problem = problem
        self._rounds = consensus.rounds
        self._weights = None  # the complete graph needs no matrix: one round gives the mean
        graph = consensus.graph
        if not (isinstance(graph, str) and graph == "complete"):
            links = _adjacency(graph, problem.n_agents).tocoo()
            if not isinstance(graph, str):
                graph = {"edges": np.c_[links.row, links.col][links.row < links.col].tolist()}
            degree = links.sum(axis=1)
            links.data = 1 / (1 + np.maximum(degree[links.row], degree[links.col]))
            self._weights = (links + sparse.diags_array(1.0 - links.sum(axis=1))).tocsr()
        self.as_dict = {"graph": graph, "rounds": int(consensus.rounds)}  # as JSON holds it

    def estimates(self, x: Array) -> Array:
        """Each agent's estimate of Z, (types*dx, envs, n), from the states (dx, envs, n)."""
        problem = self._problem
        # An agent starts with x_i / share in its type's block, so the mean over agents is Z.
        values = np.zeros((problem.n_agents, problem.n_types, *x.shape[:2]))
        for k, agents in enumerate(problem.slices):
            values[agents, k] = x[:, :, agents].transpose(2, 0, 1) / problem.shares[k]
        flat = values.reshape(problem.n_agents, -1)
        if self._weights is not None:
            for _ in range(self._rounds):
                flat = self._weights @ flat
        elif self._rounds:
            flat[:] = flat.mean(axis=0)
        return flat.T.reshape(-1, *x.shape[1:])


def _adjacency(graph: Any, n: int) -> sparse.csr_array:
    """The edges as a symmetric 0/1 matrix with no loops."""
    if isinstance(graph, str):
        ends = np.arange(n), (np.arange(n) + 1) % n
        graph = sparse.coo_array((np.ones(n), ends), shape=(n, n))
        graph = graph + graph.T
    elif hasattr(graph, "adj"):  # NetworkX, without importing it
        index = {node: i for i, node in enumerate(graph)}
        edges = np.array([(index[a], index[b]) for a in graph for b in graph.adj[a]], dtype=int)
        entries = np.ones(len(edges)), tuple(edges.reshape(-1, 2).T)
        graph = sparse.coo_array(entries, shape=(len(index), len(index)))
    try:
        if isinstance(graph, Mapping) and set(graph) == {"edges"}:
            pairs = np.array(graph["edges"] or np.zeros((0, 2), int)).astype(int, casting="safe")
            graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
            graph = graph + graph.T
        given = sparse.coo_array(graph if sparse.issparse(graph) else np.asarray(graph, float))
    except (TypeError, ValueError) as error:
        raise MfgymError(f"{_GRAPHS}; got {type(graph).__name__}.") from error
    if given.shape != (n, n):
        raise MfgymError(f"graph must have one node per agent, shape {(n, n)}; got {given.shape}.")
    if not (np.isfinite(given.data) & (given.data >= 0)).all():
        raise MfgymError("graph has a negative or non-finite entry: use 1 for an edge, else 0.")
    kept = (given.data != 0) & (given.row != given.col)
    links = sparse.csr_array((np.ones(kept.sum()), (given.row[kept], given.col[kept])), (n, n))
    links.data[:] = 1.0
    if (links != links.T).nnz:
        raise MfgymError("graph must be undirected, but has a one-way edge: add its reverse.")
    parts = connected_components(links, directed=False, return_labels=False)
    if parts > 1:
        raise MfgymError(
            f"graph has {parts} connected components, so averaging can never reach the mean-field: "
            "add edges between them."
        )
    return links
