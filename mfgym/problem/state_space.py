"""Problem keys from a python-control or SciPy state-space object, without importing either."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem.schema import find_name


def state_space_keys(system: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """One agent's A and B, and its C as `Cx` if `overrides` make observation noisy."""
    if not all(hasattr(system, name) for name in "ABCD"):
        raise MfgymError(
            f"Expected a state-space system, got a {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss()."
        )
    if not system.dt:  # continuous time is 0 in python-control and None in SciPy
        raise MfgymError(
            "The system is in continuous time, or has no time step. Discretise it first: "
            "control.c2d(system, dt) in python-control, or system.to_discrete(dt) in SciPy."
        )
    keys = {"A": system.A, "B": system.B}
    given = {find_name(key, ("Cx", "Sigma_V")): value for key, value in overrides.items()}
    if "Cx" in given:
        return keys
    if np.any(system.D):
        raise MfgymError(
            "The system's feedthrough D is not zero, but a reading cannot depend on the action "
            "of the same step. Pass Cx=None to leave the outputs out, or a Cx of your own."
        )
    if given.get("Sigma_V") is not None:
        return keys | {"Cx": system.C}
    if not np.array_equal(system.C, np.eye(len(system.A))):
        raise MfgymError(
            "The system's C is not the identity. Pass Sigma_V (0 for exact readings) if agents "
            "see only C x, or Cx=None if they see their whole state."
        )
    return keys
