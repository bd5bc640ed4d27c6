"""An `EnvSpec` that is JSON whatever the env was given, so that Minari and others can store it."""

import json
from dataclasses import replace
from enum import Enum
from fractions import Fraction
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from mfgym.envs.session import Session
from mfgym.problem.catalog import find_task


class PlainSpec:
    """The `spec` of an env with a `_session`. Gymnasium assigns it the keywords as they came."""

    def __get__(self, env: Any, owner: type) -> EnvSpec | None:
        return getattr(env, "_plain_spec", None)

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        env._plain_spec = spec and replace(spec, kwargs=_plain_keywords(spec.kwargs, env._session))


def _plain_keywords(given: dict[str, Any], session: Session) -> dict[str, Any]:
    """Anything but a task's name and plain overrides, a file too, becomes the whole problem."""
    keywords, source = dict(given), given.get("problem")
    overrides = {key: given[key] for key in session.problem_keys & given.keys()}
    is_named = source is None or (isinstance(source, str) and find_task(source) is not None)
    if not (is_named and _is_json(overrides)):
        keywords = {key: value for key, value in given.items() if key not in overrides}
        keywords["problem"] = session.problem.to_dict()
    if given.get("consensus") is not None:
        keywords["consensus"] = session.policy_options["consensus"]
    if given.get("scaled_for") is not None:
        keywords["scaled_for"] = session.layout.scaled_for.to_dict()
    return {key: _plain(value) for key, value in keywords.items()}


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return True


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.generic):
        return value.item()
    return float(value) if isinstance(value, Fraction) else value
