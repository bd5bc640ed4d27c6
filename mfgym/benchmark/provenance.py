"""The user's code and settings that made a run, and whether they are still the same."""

import hashlib
import time
from collections.abc import Iterable
from itertools import combinations
from typing import Any

from mfgym.benchmark.trainers import Trainer
from mfgym.by_value import users_modules
from mfgym.sources import file_of

# "name" and "settings" as in `Trainer`, "value_sha256" of the function with all that it refers to,
# and "files": a digest for each of the user's modules.
Code = dict[str, Any]
EDITED = "edited during the run"
MIXED = "its runs were made by different versions of its code or settings"


def code_of(trainer: Trainer | None, files: dict[str, str]) -> Code:
    if trainer is None:
        return {"files": files}
    settings = {key: repr(value) for key, value in trainer.settings.items()}
    return {
        "name": trainer.name,
        "settings": settings,
        "value_sha256": trainer.value_sha256,
        "files": files,
    }


def stored_code(result: dict[str, Any]) -> Code:
    """Release 0.1.0 stored a digest of the entry file alone."""
    if "code" in result:
        return result["code"]
    module, is_name, _ = result["job"]["learner"].partition(":")
    digest = result.get("source_sha256")
    return {"files": {module: digest} if is_name and digest else {}}


def imported_files(started: float) -> dict[str, str]:
    """Of a run that began at that time, in a process of its own."""
    digests = file_digests(users_modules().keys() - {"__main__"})
    for module in digests:
        file = file_of(module)
        if file and started < file.stat().st_mtime <= time.time():
            digests[module] = EDITED
    return digests


def file_digests(modules: Iterable[str]) -> dict[str, str]:
    """Of those that can be found from here."""
    files = {module: file_of(module) for module in sorted(modules)}
    return {
        module: hashlib.sha256(file.read_bytes()).hexdigest()
        for module, file in files.items()
        if file is not None
    }


def differences(first: Code, second: Code) -> list[str]:
    """In words. What only one of them has a record of does not count."""
    found = [
        f"the module {module}"
        for module, digest in first["files"].items()
        if second["files"].get(module, digest) != digest
    ]
    if "settings" not in first or "settings" not in second:
        return found
    are_names = first["name"] and second["name"]
    keys = ("name", "settings") if are_names else ("value_sha256",)
    if any(first[key] != second[key] for key in keys):
        found.append("the function or its settings")
    return found


def are_mixed(results: Iterable[dict[str, Any]]) -> bool:
    """Whether these runs were made by different code or settings."""
    distinct = {str(code): code for code in map(stored_code, results)}
    return any(differences(*pair) for pair in combinations(distinct.values(), 2))
