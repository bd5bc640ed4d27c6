"""Many runs in one compressed file, with a line of JSON for each, as we publish them."""

import gzip
import json
from collections.abc import Iterable
from pathlib import Path

from mfgym.benchmark.jobs import Result
from mfgym.io import parse_record, versioned, write_output


def write_archive(path: Path, results: Iterable[Result]) -> None:
    """A traceback is left out, since it names the folders of the machine that trained."""
    lines = []
    for result in results:
        kept = {key: value for key, value in result.items() if key != "traceback"}
        lines.append(json.dumps(versioned("sweep", kept), allow_nan=False) + "\n")
    write_output(path, gzip.compress("".join(sorted(lines)).encode(), mtime=0))


def read_archive(path: Path) -> list[Result]:
    lines = gzip.decompress(path.read_bytes()).splitlines()
    return [parse_record("sweep", line, path) for line in lines]
