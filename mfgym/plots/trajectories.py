"""One episode under each policy, beside the Riccati policy on the same noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfgym.control import solve
from mfgym.envs.drawing import (
    MEAN_STYLE,
    REFERENCE,
    REFERENCE_STYLE,
    colour,
    draw_paths,
    draw_population,
    draw_targets,
    drawable,
    legend_below,
    note,
    panel_grid,
)
from mfgym.errors import MfgymError
from mfgym.io import for_figure
from mfgym.plots.verdict import is_riccati, named_policies, riccati_name
from mfgym.problem import Array, Problem, ProblemLike, at, load
from mfgym.scoring import Trajectory, rollout

MOST_STATES = 4
MOST_ACTIONS = 2
GRID_OPTIONS = ("units", "action_levels", "scaled_for")
# On a common scale, a panel this many times taller than the Riccati policy's would flatten it.
OWN_SCALE_RATIO = 6.0


@dataclass(frozen=True)
class _Row:
    label: str
    draw: Callable[[Axes, Problem, Trajectory], None]
    in_plane: bool = False


def plot_trajectories(
    policies: Any,
    problem: ProblemLike,
    seed: int = 0,
    *,
    steps: int | None = None,
    states: Sequence[int] | None = None,
    actions: Sequence[int] | None = None,
    **env_options: Any,
) -> Figure:
    """One episode: thin agent paths, the thick mean-field and the dashed reference.

    policies:        a policy, a built-in policy's name, or `{name: policy}`.
    states, actions: the components to draw, by index; by default the first four states that move
                     and the first two actions. A target that moves in the first two states is
                     also drawn in their plane.
    problem, seed, steps, env_options: as for `rollout`.

    Returns a `Figure` with a column for each policy and a last one for the Riccati policy, all on
    the same noise.

    >>> figure = plot_trajectories({"no control": "zero"}, "Coupled", actions=[])
    """
    problem = load(problem)
    _check_components("states", states, problem.dx)
    _check_components("actions", actions, problem.du)
    columns = [
        (name, rollout(policy, problem, seed=seed, steps=steps, **env_options))
        for name, policy in named_policies(policies, problem).items()
        if not is_riccati(policy)
    ]
    on_grid = env_options.get("action_levels") is not None
    riccati = riccati_name(solve(problem).optimal_cost is not None and not on_grid)
    grid_options = {k: env_options[k] for k in GRID_OPTIONS if on_grid and k in env_options}
    columns.append((riccati, rollout("riccati", problem, seed, steps, **grid_options)))

    rows = _rows(problem, [episode for _, episode in columns], states, actions)
    heights = [3.8 if row.in_plane else 2.6 if i == 0 else 1.8 for i, row in enumerate(rows)]
    figure, grid = panel_grid(heights, len(columns), width=4.8)
    for row, panels in zip(rows, grid, strict=True):
        for axes, (_, episode) in zip(panels, columns, strict=True):
            # A diverged episode holds infinities, whose means are NaN and are left undrawn.
            with np.errstate(over="ignore", invalid="ignore"):
                row.draw(axes, problem, episode)
        panels[0].set_ylabel(for_figure(row.label.replace(" (", "\n(")))
        _share_scale(panels, row.in_plane)
    for top, bottom, (name, _) in zip(grid[0], grid[-1], columns, strict=True):
        top.set_title(for_figure(_shortened(name)), pad=16)  # above any note
        bottom.set_xlabel(for_figure(problem.time_label))
    figure.align_ylabels(grid[[not row.in_plane for row in rows], 0])
    agents = f"{problem.n_agents:,} agent{'s' if problem.n_agents > 1 else ''}"
    figure.suptitle(for_figure(f"{problem.name}: {agents}"), fontweight="bold")
    legend_below(figure)
    return figure


def _check_components(key: str, chosen: Sequence[int] | None, size: int) -> None:
    if chosen is not None and (np.ndim(chosen) != 1 or any(i not in range(size) for i in chosen)):
        raise MfgymError(f"{key}: expected a list of indices from 0 to {size - 1}, got {chosen!r}.")


def _rows(
    problem: Problem,
    episodes: list[Trajectory],
    states: Sequence[int] | None,
    actions: Sequence[int] | None,
) -> list[_Row]:
    rows = []
    if states is None:
        if _target_moves_in_plane(problem):
            rows.append(_Row(problem.state_labels[1], draw_plane, in_plane=True))
            states = [0, 1]
        else:
            moves = np.any([(e.states != e.states[0]).any(axis=(0, 1)) for e in episodes], axis=0)
            states = np.flatnonzero(moves)[:MOST_STATES].tolist() or [0]
    rows += [_Row(problem.state_labels[i], partial(draw_state, index=i)) for i in states]
    if problem.noisy:
        noisiest = int(np.argmax(np.diag(problem.types[0].Sigma_V)))
        rows.append(_Row(reading_label(problem, noisiest), partial(draw_readings, index=noisiest)))
    if actions is None:
        actions = range(min(problem.du, MOST_ACTIONS))
    rows += [_Row(problem.action_labels[i], partial(draw_action, index=i)) for i in actions]
    if not rows:
        raise MfgymError("states and actions are both empty: choose at least one component.")
    return rows


def _target_moves_in_plane(problem: Problem) -> bool:
    return problem.n_types == 1 and problem.dx > 1 and np.ptp(problem.z_ref[:, :2], axis=0).all()


def _share_scale(panels: Sequence[Axes], in_plane: bool) -> None:
    """Put a row on the scale of its last panel, except for panels that would flatten it."""
    riccati = panels[-1]
    span = np.ptp(riccati.get_ylim())
    for axes in panels[:-1]:
        if np.ptp(axes.get_ylim()) > OWN_SCALE_RATIO * span:
            note(axes, ["own scale"])
            continue
        axes.sharey(riccati)
        if in_plane:
            axes.sharex(riccati)
    riccati.autoscale(axis="both" if in_plane else "y")


def _shortened(name: str, longest: int = 44) -> str:
    """The end of a long name, since paths differ at their ends."""
    return name if len(name) <= longest else "…" + name[1 - longest :]


# Paths drawn for each type. Means are always over all agents.
MOST_PATHS = 40


def draw_state(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """One component of the state against time, with the references that the cost holds it to."""
    _draw_component(axes, problem, episode.states, index, of_action=False)
    _span_episode(axes, episode)


def draw_action(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """The same for the action, in physical units."""
    _draw_component(axes, problem, episode.actions, index, of_action=True)
    _span_episode(axes, episode)


def _draw_component(
    axes: Axes, problem: Problem, values: Array, index: int, of_action: bool
) -> None:
    by_type = [values[:, agents, index] for agents in problem.slices]
    times, means = np.arange(len(values)), np.column_stack([each.mean(axis=1) for each in by_type])
    draw_population(axes, problem, times, [each[:, :MOST_PATHS] for each in by_type], means)
    draw_targets(axes, problem, times, means, index, of_action)


def draw_readings(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """The first agent's readings, around what it would read without noise."""
    assert episode.readings is not None
    readings, agent_type = episode.readings[:, 0, index], problem.types[0]
    Z = np.hstack([episode.states[:, agents].mean(axis=1) for agents in problem.slices])
    exact = [
        at(agent_type.Cx, t)[index] @ episode.states[t, 0] + at(agent_type.Cz, t)[index] @ Z[t]
        for t in range(len(readings))
    ]
    axes.plot(drawable(exact), color=colour(2), linewidth=1.4, label="one agent, true value")
    axes.plot(drawable(readings), ".", color=colour(3), markersize=4, label="its noisy readings")
    _span_episode(axes, episode)


def reading_label(problem: Problem, index: int) -> str:
    """The label of the state that this reading measures directly, if there is one."""
    agent_type = problem.types[0]
    for label, unit_row in zip(problem.state_labels, np.eye(problem.dx), strict=True):
        if (agent_type.Cx[:, index] == unit_row).all() and not agent_type.Cz[:, index].any():
            return label
    return f"reading {index}"


def draw_plane(axes: Axes, problem: Problem, episode: Trajectory) -> None:
    """The first two states against each other, with a dot where each agent ends."""
    paths = drawable(episode.states[:, :MOST_PATHS, :2])
    draw_paths(
        axes, paths, colour(0), "some of the agents" if problem.n_agents > MOST_PATHS else "agents"
    )
    axes.plot(*paths[-1].T, ".", color=colour(0), markersize=6, zorder=6, label="last position")
    mean = drawable(episode.states[:, :, :2].mean(axis=1))
    axes.plot(*mean.T, label="mean-field", **MEAN_STYLE)
    axes.plot(*problem.z_ref[:, :2].T, color=REFERENCE, label="reference", **REFERENCE_STYLE)
    axes.set_xlabel(for_figure(problem.state_labels[0]))
    axes.set_aspect("equal")


def _span_episode(axes: Axes, episode: Trajectory) -> None:
    axes.set_xlim(0, len(episode.actions))
    axes.locator_params(axis="x", integer=True)
