"""The `Policy` interface, mfgym's analytic policies, and adapters for any other kind.

`prepare.py` chooses the adapter for what a user hands to `score`.
"""

from mfgym.policies.analytic import (
    POLICY_NAMES,
    LinearPolicy,
    PrintedPolicy,
    RandomPolicy,
    RiccatiPolicy,
    RowPolicy,
    SelfishPolicy,
    ZeroPolicy,
    named_policy,
)
from mfgym.policies.interface import Policy
from mfgym.policies.optimal_values import OptimalValues

__all__ = [
    "POLICY_NAMES",
    "LinearPolicy",
    "OptimalValues",
    "Policy",
    "PrintedPolicy",
    "RandomPolicy",
    "RiccatiPolicy",
    "RowPolicy",
    "SelfishPolicy",
    "ZeroPolicy",
    "named_policy",
]
