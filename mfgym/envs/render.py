"""Frames for render_mode="rgb_array": thin agent paths and the thick mean-field."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from mfgym.errors import MfgymError
from mfgym.output.text import for_figure
from mfgym.problem import Array
from mfgym.simulator import Mask, Simulator

_AGENTS = 30  # drawn of each type
_COMPONENTS = 4
_STEPS = 1000  # remembered


class Trail:
    """The recent true states of a few agents in every env."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._shown = [
            np.arange(agents.start, min(agents.stop, agents.start + _AGENTS))
            for agents in simulator.problem.slices
        ]
        self._agents = np.concatenate(self._shown)
        self._paths: list[deque[tuple[Array, Array]]] = [
            deque(maxlen=_STEPS) for _ in range(simulator.num_envs)
        ]

    def start(self, mask: Mask | None) -> None:
        """Begin new paths in the selected envs."""
        for env, path in enumerate(self._paths):
            if mask is None or mask[env]:
                path.clear()
                path.append(self._point(env))

    def record(self) -> None:
        for env, path in enumerate(self._paths):
            path.append(self._point(env))

    def _point(self, env: int) -> tuple[Array, Array]:
        simulator = self._simulator
        return simulator.x[:_COMPONENTS, env].take(self._agents, 1), simulator.Z[:, env].copy()

    def draw(self, env: int, episode_steps: int) -> NDArray[np.uint8]:
        # Imported late, and without pyplot: most runs never draw, and the backend is the user's.
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        if not self._paths[env]:
            raise MfgymError("render() came before the first reset: call reset() first.")
        problem = self._simulator.problem
        # Matplotlib cannot scale its axes to an overflowed state.
        states, means = (
            np.where(np.abs(values) < 1e100, values, np.nan)
            for values in map(np.array, zip(*self._paths[env], strict=True))
        )
        times = np.arange(1 - len(states), 1) + self._simulator.t[env]
        by_type = np.split(states, np.cumsum([len(shown) for shown in self._shown])[:-1], axis=2)
        rows = states.shape[1]
        figure = Figure(figsize=(6.4, 1.6 + 1.6 * rows), dpi=100, layout="constrained")
        panels = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
        for j, axes in enumerate(panels):
            for k, (kind, paths) in enumerate(zip(problem.types, by_type, strict=True)):
                column, colour = k * problem.dx + j, f"C{k % 10}"
                axes.plot(times, paths[:, j], color=colour, lw=0.5, alpha=0.35)
                axes.plot(times[-1:], paths[-1:, j], ".", color=colour, ms=3)
                label = for_figure(f" {kind.name} mean")  # a leading underscore would hide it
                axes.plot(times, means[:, column], color=colour, lw=2.5, label=label)
                if problem.P[:, column].any():
                    steps = np.arange(times[0], max(episode_steps, times[-1]) + 1)
                    reference = problem.z_ref[np.minimum(steps, len(problem.z_ref) - 1), column]
                    axes.plot(steps, reference, "k--", lw=1, label="reference")
            axes.set_ylabel(for_figure(problem.state_labels[j]))
        panels[-1].set_xlabel(for_figure(problem.time_label))
        panels[-1].set_xlim(times[0], max(episode_steps, times[-1]))
        handles, labels = panels[0].get_legend_handles_labels()
        entries = dict(sorted(zip(labels, handles, strict=True), key=lambda e: e[0] == "reference"))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()
