"""The error that marks a user's mistake, and the checks that every layer needs."""

from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from numbers import Integral
from typing import Any


class MfgymError(ValueError):
    """Bad input. The message names the cause and the fix; the CLI exits with status 2."""


class UnknownKeywordError(MfgymError, TypeError):
    """An unknown keyword. Also a TypeError, which libraries catch to retry without the keyword."""


class NonFiniteActionError(MfgymError):
    """An action that is NaN or infinite."""


class CannotEnter(MfgymError):
    """A learner does not apply to this problem, as when it would have too many discrete actions.

    If a trainer raises it before its first step, the level is "not run" and the probe is skipped.
    """


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require_extra(module: str, extra: str) -> None:
    """Raise with the install command unless `module`, which comes with `extra`, is installed."""
    if find_spec(module) is None:
        raise MissingExtraError(
            f"{module} is not installed. It comes with mfgym's '{extra}' extra: "
            f'run `pip install ".[{extra}]"` in a clone of mfgym.'
        )


def check_integer(name: str, value: object, least: int) -> int:
    """`value` as an int, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise MfgymError(f"{name}: expected a whole number of at least {least}, got {value!r}.")
    return int(value)


def check_list(name: str, values: Any) -> list[Any]:
    """`values` as a list, or an error that names it."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        example = f"range({values})" if name == "seeds" else f"[{values!r}]"
        raise MfgymError(f"{name}: expected a list, such as {example}, got {values!r}.")
    return list(values)


def is_sequence(value: object) -> bool:
    """Whether it does where a list does, as a tuple, a range or a config library's list do."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def has_note(error: BaseException | None, start: str) -> bool:
    """Whether one of the notes added to this error begins so."""
    return any(note.startswith(start) for note in getattr(error, "__notes__", ()))
