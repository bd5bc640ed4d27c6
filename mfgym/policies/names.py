"""The built-in policies by name."""

from collections.abc import Callable

from mfgym.errors import MfgymError
from mfgym.policies.analytic import (
    PrintedPolicy,
    RandomPolicy,
    RiccatiPolicy,
    RowPolicy,
    SelfishPolicy,
    ZeroPolicy,
)
from mfgym.policies.team import TeamPolicy
from mfgym.problem import ProblemLike

_POLICIES: dict[str, Callable[..., RowPolicy]] = {
    "riccati": RiccatiPolicy,
    "zero": ZeroPolicy,
    "random": RandomPolicy,
    "selfish": SelfishPolicy,
    "printed": PrintedPolicy,
    "team": TeamPolicy,
}
POLICY_NAMES = tuple(_POLICIES)


def named_policy(
    name: str, problem: ProblemLike, units: str = "normalized", seed: int = 0
) -> RowPolicy:
    """Build one of `POLICY_NAMES` for a problem. Only "random" uses the seed."""
    if name not in _POLICIES:
        raise MfgymError(f"policy: expected one of {', '.join(POLICY_NAMES)}, got {name!r}.")
    if name == "random":
        return RandomPolicy(problem, units, seed)
    return _POLICIES[name](problem, units=units)
