"""The error that marks a user's mistake, and the check for optional dependencies."""

from importlib.util import find_spec


class MfgymError(ValueError):
    """Bad input. The message names the cause and the fix; the CLI exits with status 2."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require_extra(module: str, extra: str) -> None:
    """Raise with the install command unless `module`, which comes with `extra`, is installed."""
    if find_spec(module) is None:
        raise MissingExtraError(
            f"{module} is not installed. It comes with mfgym's '{extra}' extra: "
            f'run `pip install ".[{extra}]"` in a clone of mfgym.'
        )
