"""Turn the text of `--policy` or `--trainer` into the object that it names."""

import hashlib
import importlib
import sys
from functools import reduce
from pathlib import Path
from typing import Any

from mfgym.errors import MfgymError
from mfgym.output.together import read_together
from mfgym.policies import POLICY_NAMES


def load_policy(source: str, vecnormalize: str | bool | None = None) -> Any:
    """A run's folder, an SB3 .zip or module:attribute; `vecnormalize` is `load_model`'s.

    A built-in policy's name stays a name, so that it is built for each problem, seed and units.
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
    if ":" in source and path.suffix.lower() != ".zip":
        return import_attribute(source)
    raise MfgymError(
        f"policy: expected one of {', '.join(POLICY_NAMES)}, a run's folder, an SB3 .zip file or "
        f"module:attribute, got {source!r}, which is none of these. Check the name or the path."
    )


def source_digest(source: str) -> str | None:
    """A digest of the files that `source` is loaded from, or None if it has none."""
    path = Path(source)
    if source in POLICY_NAMES:
        return None
    if path.is_dir():
        from mfgym.training.runs import POLICY_FILES

        contents = list(read_together(path, POLICY_FILES).values())
    elif path.is_file():
        from mfgym.training.models import statistics_files

        contents = [file.read_bytes() for file in (path, *statistics_files(path))]
    else:
        import_attribute(source)
        file = getattr(sys.modules[source.partition(":")[0]], "__file__", None)
        if file is None or not Path(file).is_file():
            return None
        contents = [Path(file).read_bytes()]
    return hashlib.sha256(b"".join(contents)).hexdigest()


def import_attribute(source: str) -> Any:
    """Import `module:attribute`, looking in the working directory too."""
    module_name, _, attribute = source.partition(":")
    if not all(part.isidentifier() for part in f"{module_name}.{attribute}".split(".")):
        raise MfgymError(f"Expected module:attribute, such as my_policy:act, got {source!r}.")
    # A console script, unlike `python -m`, leaves the working directory off the path.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        module = importlib.import_module(module_name)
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
        raise MfgymError(f"Cannot find {source!r}: {error}. Check the spelling.") from error
