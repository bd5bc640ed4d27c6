"""Progress and messages, which go to standard error."""

import sys
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 30  # between updates where each one stays, as in a log file


def progress_bar(*steps: Any, **options: Any) -> "tqdm[Any]":
    """Takes what `tqdm` does."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {} if is_watched else {"mininterval": LOG_SECONDS, "maxinterval": 2 * LOG_SECONDS}
    return tqdm(*steps, **options, **pace)


def tell(message: str) -> None:
    """Print above any bar."""
    tqdm.write(message, sys.stderr)
