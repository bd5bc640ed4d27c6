"""Frames for render_mode="rgb_array": thin agent paths and the thick mean-field."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from mfgym.errors import MfgymError
from mfgym.output.escaping import for_figure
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

        from mfgym.drawing.population import draw_population, draw_targets
        from mfgym.drawing.style import colour, drawable, legend_below, panel_grid

        if not self._paths[env]:
            raise MfgymError("render() came before the first reset: call reset() first.")
        problem, now = self._simulator.problem, self._simulator.t[env]
        states, means = map(np.array, zip(*self._paths[env], strict=True))
        times = np.arange(now + 1 - len(states), max(episode_steps, now) + 1)
        by_type = np.split(states, np.cumsum([len(shown) for shown in self._shown])[:-1], axis=2)
        figure, grid = panel_grid([1.6] * states.shape[1], 1, width=6.4)
        # A size in even pixels, which video encoders demand.
        figure.set(dpi=100, size_inches=(6.4, 1.6 + 1.6 * len(grid)))
        for j, (axes,) in enumerate(grid):
            paths, mean = [each[:, j] for each in by_type], means[:, j :: problem.dx]
            with np.errstate(over="ignore", invalid="ignore"):  # in an episode that has diverged
                draw_population(axes, problem, times[: len(states)], paths, mean)
                draw_targets(axes, problem, times, mean, j)
            for k, shown in enumerate(paths):  # a first frame has no lines yet
                axes.plot([now], drawable(shown[-1:]), ".", color=colour(k), markersize=3)
            axes.set(ylabel=for_figure(problem.state_labels[j]), xlim=(times[0], times[-1]))
        axes.set_xlabel(for_figure(problem.time_label))
        legend_below(figure)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[:, :, :3].copy()
