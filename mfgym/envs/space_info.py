"""An attribute of an env's spaces that says which problem and options they belong to.

Libraries store the spaces with a model, so it tells later how the model was trained. It is JSON
text, and loads without mfgym. A wrapper that makes a new space leaves it behind.
"""

import json
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from mfgym.envs.options import EnvOptions
from mfgym.io import parse_record, versioned
from mfgym.problem import Problem

_ATTRIBUTE = "mfgym_stamp"  # stored models hold this name
AnySpace = TypeVar("AnySpace")


class SpaceInfo(NamedTuple):
    problem: Problem
    options: dict[str, Any]  # those that decide what a policy sees and what its actions mean
    pettingzoo: bool  # whether the env was that interface


def space_info_text(problem: Problem, options: EnvOptions, pettingzoo: bool) -> str:
    """`problem` is the one that the units are scaled for."""
    others = replace(options, scaled_for=None).for_policy
    content = {"problem": problem.to_dict(), "options": others, "pettingzoo": pettingzoo}
    return json.dumps(versioned("spaces", content))


def with_space_info(space: AnySpace, text: str) -> AnySpace:
    setattr(space, _ATTRIBUTE, text)
    return space


def read_space_info(space: Any) -> SpaceInfo | None:
    """None if the space carries none."""
    if not hasattr(space, _ATTRIBUTE):
        return None
    content = parse_record("spaces", getattr(space, _ATTRIBUTE), "The note on the policy's spaces")
    return SpaceInfo(Problem(**content["problem"]), content["options"], content["pettingzoo"])
