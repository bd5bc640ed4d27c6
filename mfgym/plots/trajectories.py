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
from mfgym.plots.verdict import is_riccati, named_policies
from mfgym.problem import Problem, ProblemLike, at, load
from mfgym.scoring import Trajectory, rollout

MAX_STATES = 4
MAX_ACTIONS = 2
MAX_PATHS = 40  # drawn for each type; means are always over all agents
DISCRETE_OPTIONS = ("units", "action_levels", "scaled_for")  # which fix the discrete actions
# On a common scale, a panel this many times taller than the Riccati policy's would flatten it.
OWN_SCALE_RATIO = 6.0


@dataclass(frozen=True)
class _Row:
    """A row of the figure's panels."""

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
    options = {}
    if env_options.get("action_levels") is not None:
        options = {key: env_options[key] for key in DISCRETE_OPTIONS if key in env_options}
    is_optimal = solve(problem).optimal_cost is not None and not options
    title = "optimal (Riccati)" if is_optimal else "baseline (Riccati)"
    columns.append((title, rollout("riccati", problem, seed, steps, **options)))

    rows = _rows(problem, [episode for _, episode in columns], states, actions)
    heights = [1.8] * len(rows)
    heights[0] = 3.8 if rows[0].in_plane else 2.6
    figure, grid = panel_grid(heights, len(columns), width=4.8)
    for row, panels in zip(rows, grid, strict=True):
        for axes, (_, episode) in zip(panels, columns, strict=True):
            # A diverged episode holds infinities, whose means are NaN and are left undrawn.
            with np.errstate(over="ignore", invalid="ignore"):
                row.draw(axes, problem, episode)
            if not row.in_plane:
                axes.set_xlim(0, len(episode.actions))
                axes.locator_params(axis="x", integer=True)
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


def _rows(
    problem: Problem,
    episodes: list[Trajectory],
    states: Sequence[int] | None,
    actions: Sequence[int] | None,
) -> list[_Row]:
    rows = []
    if states is None:
        if problem.n_types == 1 and problem.dx > 1 and np.ptp(problem.z_ref[:, :2], axis=0).all():
            # The target moves in the plane of the first two states.
            rows.append(_Row(problem.state_labels[1], _draw_plane, in_plane=True))
            states = [0, 1]
        else:
            moves = np.any([(e.states != e.states[0]).any(axis=(0, 1)) for e in episodes], axis=0)
            states = np.flatnonzero(moves)[:MAX_STATES].tolist() or [0]
    rows += [_Row(problem.state_labels[i], partial(_draw_component, index=i)) for i in states]
    if problem.noisy:
        noisiest = int(np.argmax(np.diag(problem.types[0].Sigma_V)))
        draw = partial(_draw_measurements, index=noisiest)
        rows.append(_Row(_measurement_label(problem, noisiest), draw))
    if actions is None:
        actions = range(min(problem.du, MAX_ACTIONS))
    for i in actions:
        draw = partial(_draw_component, index=i, of_action=True)
        rows.append(_Row(problem.action_labels[i], draw))
    if not rows:
        raise MfgymError("states and actions are both empty: choose at least one component.")
    return rows


def _draw_component(
    axes: Axes, problem: Problem, episode: Trajectory, index: int, of_action: bool = False
) -> None:
    """One component of the state or the action against time, with its references."""
    values = episode.actions if of_action else episode.states
    by_type = [values[:, agents, index] for agents in problem.slices]
    times = np.arange(len(values))
    means = np.column_stack([each.mean(axis=1) for each in by_type])
    draw_population(axes, problem, times, [each[:, :MAX_PATHS] for each in by_type], means)
    draw_targets(axes, problem, times, means, index, of_action)


def _draw_measurements(axes: Axes, problem: Problem, episode: Trajectory, index: int) -> None:
    """The first agent's measurements, around their values without noise."""
    assert episode.readings is not None
    measured = episode.readings[:, 0, index]
    agent_type = problem.types[0]
    Z = np.hstack([episode.states[:, agents].mean(axis=1) for agents in problem.slices])
    exact = [
        at(agent_type.Cx, t)[index] @ episode.states[t, 0] + at(agent_type.Cz, t)[index] @ Z[t]
        for t in range(len(measured))
    ]
    axes.plot(drawable(exact), color=colour(2), linewidth=1.4, label="one agent, true value")
    axes.plot(drawable(measured), ".", color=colour(3), markersize=4, label="its measurements")


def _draw_plane(axes: Axes, problem: Problem, episode: Trajectory) -> None:
    """The first two states against each other, with a dot where each agent ends."""
    paths = drawable(episode.states[:, :MAX_PATHS, :2])
    label = "some of the agents" if problem.n_agents > MAX_PATHS else "agents"
    draw_paths(axes, paths, colour(0), label)
    axes.plot(*paths[-1].T, ".", color=colour(0), markersize=6, zorder=6, label="last position")
    mean = drawable(episode.states[:, :, :2].mean(axis=1))
    axes.plot(*mean.T, label="mean-field", **MEAN_STYLE)
    axes.plot(*problem.z_ref[:, :2].T, color=REFERENCE, label="reference", **REFERENCE_STYLE)
    axes.set_xlabel(for_figure(problem.state_labels[0]))
    axes.set_aspect("equal")


def _measurement_label(problem: Problem, index: int) -> str:
    """The label of the state that this component of y measures directly, if there is one."""
    agent_type = problem.types[0]
    for label, unit_row in zip(problem.state_labels, np.eye(problem.dx), strict=True):
        if (agent_type.Cx[:, index] == unit_row).all() and not agent_type.Cz[:, index].any():
            return label
    return f"measurement {index}"


def _share_scale(panels: Sequence[Axes], in_plane: bool) -> None:
    """Put a row on the scale of its last panel, except for panels that would flatten it."""
    riccati = panels[-1]
    height = np.ptp(riccati.get_ylim())
    for axes in panels[:-1]:
        if np.ptp(axes.get_ylim()) > OWN_SCALE_RATIO * height:
            note(axes, ["own scale"])
            continue
        axes.sharey(riccati)
        if in_plane:
            axes.sharex(riccati)
    riccati.autoscale(axis="both" if in_plane else "y")


def _shortened(name: str, longest: int = 44) -> str:
    """The end of a long name, since paths differ at their ends."""
    return name if len(name) <= longest else "…" + name[1 - longest :]


def _check_components(key: str, chosen: Sequence[int] | None, size: int) -> None:
    if chosen is not None and (np.ndim(chosen) != 1 or any(i not in range(size) for i in chosen)):
        raise MfgymError(f"{key}: expected a list of indices from 0 to {size - 1}, got {chosen!r}.")
