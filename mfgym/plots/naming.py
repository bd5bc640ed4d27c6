"""How policies and costs are named in figures and the report."""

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
