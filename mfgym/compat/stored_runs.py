"""Reading the runs that earlier releases stored in a sweep's folder."""

from typing import Any


def stored_code(result: dict[str, Any]) -> dict[str, Any]:
    """A run's "code". Release 0.1.0 stored none, and at most a digest of the entry file."""
    if "code" in result:
        return result["code"]
    module, colon, _ = result["job"]["learner"].partition(":")
    digest = result.get("source_sha256")
    return {"files": {module: digest} if colon and digest else {}}


def was_interrupted(result: dict[str, Any]) -> bool:
    """The first release stored an interrupted recipe's run as finished."""
    return bool(result.get("settings", {}).get("interrupted"))
