"""How policies, costs and numbers are worded in figures and the report."""

import math
from collections.abc import Mapping
from typing import Any

from mfgym.actors import is_by_name
from mfgym.errors import MfgymError
from mfgym.policies import RiccatiPolicy
from mfgym.problem import Problem


def named_policies(policies: Any, problem: Problem) -> dict[str, Any]:
    """`{name: policy}` from such a mapping, from one policy, or from a built-in policy's name."""
    if not isinstance(policies, Mapping) or (len(policies) > 1 and is_by_name(policies, problem)):
        if is_riccati(policies):
            return {"riccati": policies}
        return {policies if isinstance(policies, str) else "policy": policies}
    if not policies:
        raise MfgymError(
            "policies is empty: expected a policy, or {name: policy} with one or more."
        )
    return {str(name): policy for name, policy in policies.items()}


def is_riccati(policy: Any) -> bool:
    """Whether this is the Riccati policy itself. A subclass may act otherwise."""
    return type(policy) is RiccatiPolicy or (isinstance(policy, str) and policy == "riccati")


def riccati_name(proved: bool) -> str:
    """The Riccati policy is called optimal only where that is proved."""
    return "optimal (Riccati)" if proved else "baseline (Riccati)"


def bound_name(proved: bool) -> str:
    """What regret is measured from."""
    return "optimal cost" if proved else "lower bound"


def number(value: float) -> str:
    """A cost to four significant digits, or in words where it has none."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def percent(fraction: float) -> str:
    """A finite fraction as a percentage."""
    return f"{100 * fraction:,.0f}%" if 0.1 <= fraction < 1e5 else f"{100 * fraction:.2g}%"
