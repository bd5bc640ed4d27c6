"""Analytic policies, each with Stable-Baselines3's `predict`."""

from mfgym.policies.base import RowPolicy
from mfgym.policies.given_gains import LinearPolicy, SelfishPolicy
from mfgym.policies.interface import Policy
from mfgym.policies.names import POLICY_NAMES, named_policy
from mfgym.policies.optimal_values import OptimalValues
from mfgym.policies.printed import PrintedPolicy
from mfgym.policies.riccati import RiccatiPolicy
from mfgym.policies.trivial import RandomPolicy, ZeroPolicy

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
