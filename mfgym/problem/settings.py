"""KEY=VALUE, as typed after --set on the command line."""

from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem.schema import canonical_key
from mfgym.problem.values import plain_value


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and value in "KEY=VALUE", for `load(source, **{key: value})`.

    A value is a number, a list in brackets, text with or without quotes, or null to remove the
    key. A key may reach into a type: types.house.A=0.9.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise MfgymError(f"Expected KEY=VALUE, such as n_agents=100, got {text[:80]!r}.")
    if not key.lower().startswith("types."):
        key = canonical_key(key)
    if value[0] not in "[\"'":
        return key, plain_value(value)
    from mfgym.problem.formats import yaml  # imported late: most settings are plain numbers

    try:
        return key, yaml.parse(value.encode(errors="replace"))
    except MfgymError as error:
        raise MfgymError(
            f"{key}: cannot read the value ({error}). Write it like '{key}=[[1, 0], [0, 1]]'."
        ) from None
