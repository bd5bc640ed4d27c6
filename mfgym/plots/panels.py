"""The panels of a trajectory figure: a state, an action, the readings and the plane."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from mfgym.algebra.matrices import held
from mfgym.output.text import for_figure
from mfgym.plots.style import INK, REFERENCE, colour, drawable
from mfgym.problem import Array, Problem, at
from mfgym.scoring import Trajectory

# Paths drawn for each type. Means are always over all agents.
MOST_PATHS = 40

MEAN_STYLE: dict[str, Any] = {"color": INK, "linewidth": 2.4, "zorder": 4}
REFERENCE_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.6, "zorder": 5}


def draw_state(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """One component of the state against time, with the references that the cost holds it to."""
    weights, own = problem.P.sum(axis=0) + problem.P_final, [kind.x_ref for kind in problem.types]
    _draw_component(axes, problem, episode.states, index, weights, problem.z_ref, own)
    _span_episode(axes, episode)


def draw_action(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """The same for the action, in physical units. A mean's target of zero is not drawn."""
    weights, own = problem.R_mean.sum(axis=0), [kind.u_ref for kind in problem.types]
    _draw_component(
        axes, problem, episode.actions, index, weights * problem.v_ref.any(), problem.v_ref, own
    )
    _span_episode(axes, episode)


def _draw_component(
    axes: Axes,
    problem: Problem,
    values: Array,
    index: int,
    weights: Array,
    shared: Array,
    own: list[Array],
) -> None:
    """`weights` hold the types' means to the targets `shared`, at whatever time they apply."""
    steps, picked = len(values), slice(index, None, values.shape[2])
    means = _draw_population(axes, problem, values[:, :, index])
    targets, weights = held(shared, steps)[:, picked], weights[picked, picked]
    mix = _tracked_mix(weights)
    if mix is not None:
        axes.plot(targets @ mix, color=REFERENCE, label="reference", **REFERENCE_STYLE)
        if problem.n_types > 1:
            axes.plot(drawable(means @ mix), label="tracked mean", **MEAN_STYLE)
    for k, kind in enumerate(problem.types):
        if mix is None and weights[k, k] > 0:
            label = for_figure(f"reference: {kind.name}")
            axes.plot(targets[:, k], color=colour(k), label=label, **REFERENCE_STYLE)
        if own[k][:, index].any():
            label = for_figure(f"own target: {kind.name}")
            axes.plot(held(own[k], steps)[:, index], ":", color=colour(k), label=label)


def draw_readings(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """The first agent's readings, around what it would read without noise."""
    assert episode.readings is not None
    readings, kind = episode.readings[:, 0, index], problem.types[0]
    Z = np.hstack([episode.states[:, agents].mean(axis=1) for agents in problem.slices])
    exact = [
        at(kind.Cx, t)[index] @ episode.states[t, 0] + at(kind.Cz, t)[index] @ Z[t]
        for t in range(len(readings))
    ]
    axes.plot(drawable(exact), color=colour(2), linewidth=1.4, label="one agent, true value")
    axes.plot(drawable(readings), ".", color=colour(3), markersize=4, label="its noisy readings")
    _span_episode(axes, episode)


def reading_label(problem: Problem, index: int) -> str:
    """The label of the state that this reading measures directly, if there is one."""
    kind = problem.types[0]
    for label, unit_row in zip(problem.state_labels, np.eye(problem.dx), strict=True):
        if (kind.Cx[:, index] == unit_row).all() and not kind.Cz[:, index].any():
            return label
    return f"reading {index}"


def draw_plane(axes: Axes, problem: Problem, episode: Trajectory) -> None:
    """The first two states against each other, with a dot where each agent ends."""
    paths = drawable(episode.states[:, :MOST_PATHS, :2])
    _draw_paths(axes, problem, 0, paths)
    axes.plot(*paths[-1].T, ".", color=colour(0), markersize=6, zorder=6, label="last position")
    mean = drawable(episode.states[:, :, :2].mean(axis=1))
    axes.plot(*mean.T, label="mean-field", **MEAN_STYLE)
    axes.plot(*problem.z_ref[:, :2].T, color=REFERENCE, label="reference", **REFERENCE_STYLE)
    axes.set_xlabel(for_figure(problem.state_labels[0]))
    axes.set_aspect("equal")


def _draw_population(axes: Axes, problem: Problem, values: Array) -> Array:
    """Draw (time, n) values as thin paths and thick type means; return the (time, K) means."""
    means = np.column_stack([values[:, agents].mean(axis=1) for agents in problem.slices])
    time = np.arange(len(values))[:, None]
    for k, (kind, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
        shown = drawable(values[:, agents][:, :MOST_PATHS])
        _draw_paths(axes, problem, k, np.stack(np.broadcast_arrays(time, shown), axis=-1))
        if problem.n_types == 1:
            axes.plot(drawable(means), label="mean-field", **MEAN_STYLE)
        else:
            label = for_figure(f"mean of {kind.n_agents:,}: {kind.name}")
            axes.plot(drawable(means[:, k]), color=colour(k), linewidth=1.8, zorder=3, label=label)
    return means


def _draw_paths(axes: Axes, problem: Problem, k: int, points: Array) -> None:
    """Draw type k's (time, agents, 2) points as one artist, which is far cheaper than many."""
    paths = LineCollection(
        list(points.swapaxes(0, 1)), colors=colour(k), linewidths=0.6, alpha=0.35
    )
    if problem.n_agents > sum(min(kind.n_agents, MOST_PATHS) for kind in problem.types):
        paths.set_label(f"agents ({MOST_PATHS} shown{' a type' if problem.n_types > 1 else ''})")
    else:
        paths.set_label("agents")
    axes.add_collection(paths)


def _tracked_mix(P: Array) -> Array | None:
    """The weights, summing to one, of the one mix of type means that P tracks; else None."""
    if np.linalg.matrix_rank(P, tol=1e-9 * np.abs(P).max()) != 1:
        return None
    weights = P[np.argmax(np.diag(P))]
    return weights / weights.sum() if (weights >= 0).all() else None


def _span_episode(axes: Axes, episode: Trajectory) -> None:
    axes.set_xlim(0, len(episode.actions))
    axes.locator_params(axis="x", integer=True)
