"""Turn the text of `--policy` or `--trainer` into the object that it names."""

import hashlib
import importlib
import importlib.util
import os
import sys
from functools import reduce
from pathlib import Path
from types import ModuleType
from typing import Any

from mfgym.errors import MfgymError, has_note
from mfgym.io import read_together
from mfgym.policies import POLICY_NAMES
from mfgym.policies.kept import KeptPolicy

IMPORT_NOTE = "Raised while importing"

being_imported: list[str] = []  # the user's modules whose import is under way


def load_policy(source: str, vecnormalize: str | bool | None = None) -> Any:
    """A run's folder, an SB3 .zip, a kept .pkl or module:attribute.

    `vecnormalize` is `load_model`'s. A built-in policy's name stays a name, so that it is built
    for each problem, seed and units.
    """
    path = Path(source)
    if source in POLICY_NAMES:
        return source
    if path.is_dir():
        from mfgym.training import load_run

        return load_run(path).policy
    if path.is_file() and path.suffix.lower() == ".zip":
        from mfgym.training import load_model

        return load_model(path, vecnormalize)
    if path.is_file() and path.suffix.lower() == ".pkl":
        return KeptPolicy.load(path)
    if ":" in source and path.suffix.lower() != ".zip":
        return import_attribute(source)
    raise MfgymError(
        f"policy: expected one of {', '.join(POLICY_NAMES)}, a run's folder, an SB3 .zip file, a "
        f"kept .pkl or module:attribute, got {source!r}, which is none of these. Check the name or "
        "the path."
    )


def source_digest(source: str) -> str | None:
    """A digest of the files that `source` is loaded from, or None if it has none."""
    path = Path(source)
    if source in POLICY_NAMES:
        return None
    if path.is_dir():
        from mfgym.training.run_folder import POLICY_FILES

        contents = list(read_together(path, POLICY_FILES).values())
    elif path.is_file() and path.suffix.lower() == ".pkl":
        contents = [path.read_bytes()]
    elif path.is_file():
        from mfgym.training.models import find_statistics

        contents = [path.read_bytes()]
        if statistics := find_statistics(path):
            contents.append(statistics.path.read_bytes())
    elif file := file_of(source.partition(":")[0]):
        contents = [file.read_bytes()]
    else:
        return None
    return hashlib.sha256(b"".join(contents)).hexdigest()


def import_attribute(source: str) -> Any:
    """Import `module:attribute`, looking in the working directory too."""
    module_name, _, attribute = source.partition(":")
    if not all(part.isidentifier() for part in f"{module_name}.{attribute}".split(".")):
        raise MfgymError(f"Expected module:attribute, such as my_policy:act, got {source!r}.")
    was_imported = module_name in sys.modules
    try:
        module = import_users_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # the module is there, and its own import has failed
        raise MfgymError(
            f"Cannot import {source!r}: {error}. Run from the folder that holds the module, "
            "and leave '.py' out of its name."
        ) from error
    except SystemExit as stop:
        raise MfgymError(
            f"Cannot import {source!r}: its file calls sys.exit({stop.code!r}), or reads the "
            'command line, as it loads. Put that under `if __name__ == "__main__":`.'
        ) from stop
    try:
        return reduce(getattr, attribute.split("."), module)
    except AttributeError as error:
        fix = "Check the spelling"
        if was_imported:
            fix += ", and if you have just edited the file, reload the module"
        raise MfgymError(f"Cannot find {source!r}: {error}. {fix}.") from error


def import_users_module(name: str) -> ModuleType:
    _look_in_working_directory()
    being_imported.append(name)
    try:
        return importlib.import_module(name)
    except Exception as error:
        error.add_note(f"{IMPORT_NOTE} {name}.")
        raise
    finally:
        being_imported.pop()


def raised_on_import(error: BaseException) -> bool:
    """Whether this error came out of a user's module as it loaded."""
    return has_note(error, IMPORT_NOTE)


def file_of(module: str) -> Path | None:
    """The file that a module has been or would be imported from. Nothing is imported."""
    if file := getattr(sys.modules.get(module), "__file__", None):
        return Path(file) if os.path.isfile(file) else None
    package, *inner = module.split(".")
    _look_in_working_directory()
    try:
        spec = importlib.util.find_spec(package)
    except ValueError:  # imported, and made by hand
        return None
    if spec is None:
        return None
    files = [Path(spec.origin)] if spec.origin and not inner else []
    for folder in spec.submodule_search_locations or ():
        files += [Path(folder, *inner, "__init__.py"), Path(f"{Path(folder, *inner)}.py")]
    return next(filter(os.path.isfile, files), None)


def _look_in_working_directory() -> None:
    """A console script, unlike `python -m`, leaves it off the path."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
