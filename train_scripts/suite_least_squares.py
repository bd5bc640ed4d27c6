"""The least-squares learner under its earlier path. Its code is baselines/least_squares.py."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))  # for a command that is run from this folder

from baselines.least_squares import *  # noqa: E402, F403
