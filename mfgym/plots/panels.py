"""The panels of a trajectory figure: a state, an action, the readings and the plane."""

import numpy as np
from matplotlib.axes import Axes

from mfgym.drawing.population import (
    MEAN_STYLE,
    REFERENCE_STYLE,
    draw_paths,
    draw_population,
    draw_targets,
)
from mfgym.drawing.style import REFERENCE, colour, drawable
from mfgym.output.escaping import for_figure
from mfgym.problem import Array, Problem, at
from mfgym.scoring import Trajectory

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
