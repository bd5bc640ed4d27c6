"""Which of the scorer's extra arguments a policy takes."""

import inspect
from functools import partial
from typing import Any, NamedTuple

EXTRAS = ("state", "episode_start", "deterministic")
# An optional parameter with one of these names is no memory, even beside a second result.
_NOT_MEMORY = ("action", "actions", "rng", "generator", "key", "seed", "mask", "masks", "info")


class Signature(NamedTuple):
    extras: list[str]
    first_state: Any  # the default of `state`
    unfed: list[str]  # other parameters that may be meant for a returned memory


def signature_of(function: Any, takes_any_extra: bool) -> Signature:
    """`takes_any_extra` says that a `**kwargs` stands for all of `EXTRAS`."""
    # The first parameter is the observation, even if it is named "state".
    rest = _parameters(function)
    takes_any = takes_any_extra and any(each.kind is each.VAR_KEYWORD for each in rest)
    defaults = {each.name: each.default for each in rest[1:]}
    bound = function.keywords if isinstance(function, partial) else {}
    taken = {*bound, *(each.name for each in rest[:1])}
    first_state = defaults.get("state")
    return Signature(
        [name for name in EXTRAS if (takes_any or name in defaults) and name not in taken],
        None if first_state is inspect.Parameter.empty else first_state,
        [
            name
            for name, default in defaults.items()
            if name not in (*EXTRAS, *_NOT_MEMORY, *bound)
            and (default is None or (type(default) in (int, float) and default == 0))
        ],
    )


def needs_no_arguments(method: Any) -> bool:
    try:
        inspect.signature(method).bind()
    except TypeError:
        return False
    except ValueError:  # some built-in functions have no signature
        pass
    return True


def _parameters(function: Any) -> list[inspect.Parameter]:
    if hasattr(function, "forward") and hasattr(function, "modules"):
        # torch.compile and DataParallel pass on whatever they get.
        inner = getattr(function, "_orig_mod", None)
        if inner is None and "DataParallel" in type(function).__name__:
            inner = function.module
        if inner is not None:
            return _parameters(inner)
        function = function.forward
    if hasattr(function, "schema"):  # TorchScript's own signature
        return [
            inspect.Parameter(
                each.name,
                inspect.Parameter.POSITIONAL_OR_KEYWORD,
                default=each.default_value if each.has_default_value() else inspect.Parameter.empty,
            )
            for each in function.schema.arguments
            if each.name != "self"
        ]
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return []
