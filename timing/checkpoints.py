"""Time a learner's scorecard for one seed, without its checkpoints and with them.

    python timing/checkpoints.py baselines.reference:train

Run it from the repository's root, on an idle machine. Times are by the clock, start-up included.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from typing import Any

from mfgym.suite import Task
from mfgym.training.sources import import_attribute


def without_checkpoints(task: Task, seed: int, trainer: str) -> Any:
    vars(task)["checkpoint"] = lambda *_, **__: None
    return with_checkpoints(task, seed, trainer)


def with_checkpoints(task: Task, seed: int, trainer: str) -> Any:
    return import_attribute(trainer)(task, seed)


def seconds_for(wrapper: str, trainer: str) -> float:
    """Both go through a wrapper, so that their workers start alike."""
    with tempfile.TemporaryDirectory() as out:
        wrapped = f"timing.checkpoints:{wrapper}(trainer={trainer!r})"
        command = ["suite", "--trainer", wrapped, "--seeds", "1", "--workers", "2", "--out", out]
        started = time.monotonic()
        subprocess.run([sys.executable, "-m", "mfgym", *command], check=True, capture_output=True)
        return time.monotonic() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trainer", help="as module:function")
    trainer = parser.parse_args().trainer
    without = seconds_for("without_checkpoints", trainer)
    print(f"without checkpoints: {without:.0f} s", flush=True)
    with_them = seconds_for("with_checkpoints", trainer)
    print(f"with them: {with_them:.0f} s, which is {with_them / without - 1:.1%} more")


if __name__ == "__main__":
    main()
