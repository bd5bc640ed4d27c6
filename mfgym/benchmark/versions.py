"""Which version of a user's code made a run, and whether two versions differ."""

import hashlib
import time
from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

from mfgym import by_value
from mfgym.benchmark.trainers import UserTrainer
from mfgym.compat.stored_runs import stored_code
from mfgym.training.sources import file_of

# What a run stores of its learner: "files", a digest for each of the user's modules, and for a
# trainer its "name", "settings", "script" and digests, as in `UserTrainer`.
Code = dict[str, Any]
EDITED = "edited during the run"
FUNCTION = "the function or its settings"
MIXED = "its runs were made by different versions of its code or settings"


class Differences(NamedTuple):
    """Each is a list of places, in words."""

    changes: list[str]
    doubts: list[str]  # where a difference may mean nothing


def code_of(trainer: UserTrainer | None, files: dict[str, str]) -> Code:
    if trainer is None:
        return {"files": files}
    settings = {key: repr(value) for key, value in trainer.settings.items()}
    facts = {"name": trainer.name, "settings": settings, "script": trainer.script}
    return {**facts, "value_sha256": None, **trainer.digests, "files": files}


def imported_files(started: float) -> dict[str, str]:
    """Digests of the user's modules, in the process of a run that began at `started`."""
    digests = file_digests(by_value.users_modules().keys() - {"__main__"})
    for module in digests:
        file = file_of(module)
        if file and started < file.stat().st_mtime <= time.time():
            digests[module] = EDITED
    return digests


def file_digests(modules: Iterable[str]) -> dict[str, str]:
    """Of the modules whose files can be found from here."""
    files = {module: file_of(module) for module in sorted(modules)}
    return {
        module: hashlib.sha256(file.read_bytes()).hexdigest()
        for module, file in files.items()
        if file is not None
    }


def differences(first: Code, second: Code) -> Differences:
    """What only one of them has a record of does not count."""
    found = Differences([], [])
    scripts = first.get("script"), second.get("script")  # which hold more than the trainer
    for module, digest in first["files"].items():
        other = second["files"].get(module, digest)
        if other != digest:
            is_proof = EDITED not in (digest, other) and module not in scripts
            (found.changes if is_proof else found.doubts).append(f"the module {module}")
    if "settings" in first and "settings" in second:
        is_same = _is_same_function(first, second)
        if not is_same:
            (found.doubts if is_same is None else found.changes).append(FUNCTION)
    return found


def are_mixed(results: Iterable[dict[str, Any]]) -> bool:
    """Whether these runs are known to have been made by different code or settings."""
    distinct = {str(code): code for code in map(stored_code, results)}
    return any(differences(*pair).changes for pair in combinations(distinct.values(), 2))


def _is_same_function(first: Code, second: Code) -> bool | None:
    """None if that cannot be told."""

    def agree(*keys: str) -> bool:
        return all(first.get(key) == second.get(key) for key in keys)

    if first["name"] and second["name"]:
        return agree("name", "settings")
    if agree("value_sha256"):
        return True
    if agree("name") and not agree("settings"):
        return False
    if agree("digested_with") and not agree("plain_sha256"):
        return False
    return None
