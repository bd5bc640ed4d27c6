"""Analytic policies, each with Stable-Baselines3's `predict`."""

from mfgym.policies.base import RowPolicy
from mfgym.policies.linear import LinearPolicy, SelfishPolicy
from mfgym.policies.names import POLICY_NAMES, named_policy
from mfgym.policies.printed import PrintedPolicy
from mfgym.policies.riccati import RiccatiPolicy
from mfgym.policies.trivial import RandomPolicy, ZeroPolicy
from mfgym.policies.values import OptimalValues

__all__ = [
    "POLICY_NAMES",
    "LinearPolicy",
    "OptimalValues",
    "PrintedPolicy",
    "RandomPolicy",
    "RiccatiPolicy",
    "RowPolicy",
    "SelfishPolicy",
    "ZeroPolicy",
    "named_policy",
]
