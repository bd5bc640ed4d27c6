"""Time `mfgym check` on the tutorial's PPO, and then that learner's scorecard for one seed.

    python timing/check.py

Run it from the repository's root, on an idle machine. Times are by the clock, start-up included.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from statistics import median

TRAINER = "baselines.bugs.sound:ppo"
SUITE_TRAINER = f"{TRAINER}(gamma=0.95, gae_lambda=0.8)"


def seconds_for(*arguments: str) -> float:
    started = time.monotonic()
    command = [sys.executable, "-m", "mfgym", *arguments, "--workers", "2"]
    subprocess.run(command, check=True, capture_output=True)
    return time.monotonic() - started


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    checks = [seconds_for("check", "--trainer", TRAINER, "--seed", str(seed)) for seed in range(3)]
    print(f"check, seeds 0 to 2: {', '.join(f'{each:.0f} s' for each in checks)}", flush=True)
    with tempfile.TemporaryDirectory() as out:
        suite = seconds_for("suite", "--trainer", SUITE_TRAINER, "--seeds", "1", "--out", out)
    print(f"scorecard: {suite:.0f} s, of which the median check is {median(checks) / suite:.2f}")


if __name__ == "__main__":
    main()
