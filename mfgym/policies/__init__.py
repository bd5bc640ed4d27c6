"""The `Policy` interface, mfgym's analytic policies, and adapters for any other kind.

`prepare.py` chooses the adapter for what a user hands to `score`. Every policy is played inside
`networks.evaluating` and `generators.Generators`. Only one that declares nothing needs `trial.py`,
which calls the copies of `copies.py` on the made-up episodes of `replay.py`.
"""

from mfgym.policies.analytic import (
    LinearPolicy,
    PrintedPolicy,
    RandomPolicy,
    RiccatiPolicy,
    RowPolicy,
    SelfishPolicy,
    ZeroPolicy,
)
from mfgym.policies.interface import Policy
from mfgym.policies.names import POLICY_NAMES, named_policy
from mfgym.policies.optimal_values import OptimalValues
from mfgym.policies.team import TeamPolicy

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
    "TeamPolicy",
    "ZeroPolicy",
    "named_policy",
]
