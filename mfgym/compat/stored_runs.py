"""Reading the runs that earlier releases stored in a sweep's folder."""

import glob
from contextlib import suppress
from pathlib import Path
from typing import Any

from mfgym.io import parse_record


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


def run_of_kept_policy(path: Path) -> dict[str, Any] | None:
    """Release 0.2.0 stored a kept policy's level and Python only in its run, if that is near."""
    runs, name = path.resolve().parent.parent / "runs", f"{path.stem.rpartition('_')[0]}.json"
    for file in (runs / name, *runs.glob(f"outdated/*/{glob.escape(name)}")):
        with suppress(OSError):
            run = parse_record("sweep", file.read_bytes(), file)
            if run.get("policy") == f"policies/{path.name}":
                return run
    return None
