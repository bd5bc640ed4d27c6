"""Observations and states within plus or minus 1, for a mixing network such as QMIX's.

A mixer takes its weights from the state. If that has no bound, they grow with it, and the values
diverge.
"""

from typing import Any

import numpy as np

from mfgym.envs.equations import Values
from mfgym.envs.options import EnvOptions, flag

WIDTH = 4.0  # values of order 1 stay nearly linear


def bounded(values: Values, xp: Any = np) -> Values:
    return xp.tanh(values / WIDTH)


def must_bound_state(bounded_state: bool, options: EnvOptions) -> bool:
    """Whether an env with this keyword has to bound its state itself."""
    if flag("bounded_state", bounded_state):
        options.require_scaled_units("bounded_state")
    return bool(bounded_state) and not options.bounded_observations
