"""What `track_regret` adds to a batch of envs: a meter, and a ledger of what it measures."""

import numpy as np

from mfgym.problem import Array
from mfgym.simulator import Clock, Mask, Simulator
from mfgym.tracking.ledger import Ledger, Setting
from mfgym.tracking.meter import Measurement, RegretMeter
from mfgym.tracking.span import Span


class Tracker:
    """Call `before_step` and `after_step` around each step of the simulator."""

    def __init__(self, simulator: Simulator, episode_steps: int, setting: Setting) -> None:
        problem, envs = simulator.problem, simulator.num_envs
        self._simulator, self._meter = simulator, RegretMeter(problem, envs)
        span = Span(problem, min(episode_steps, problem.steps) if problem.finite else episode_steps)
        self.ledger = Ledger(self._meter.solution, span, envs, setting)
        self.regret = np.zeros(envs)  # of the latest step, as is `measurement`
        self.measurement: Measurement

    def start(self, mask: Mask | None, placed: bool) -> None:
        """New episodes have begun in the selected envs; if `placed`, at chosen states."""
        self._meter.start(mask)
        self.ledger.start(mask, placed)

    def before_step(self) -> None:
        self._before = self._meter.look(self._simulator)

    def after_step(self, t: Clock, cost: Array, saturated: Array, active: Mask | None) -> None:
        """That was the `t`-th step of the episodes. `saturated` is each env's share of actions."""
        self.measurement = self._meter.measure(self._before, self._simulator.u)
        self.regret = self.ledger.add(t, self.measurement, cost, saturated, active)

    def end(self, ended: Mask, diverged: Mask) -> None:
        self.ledger.close(ended, diverged, self._simulator.noise.latest())
