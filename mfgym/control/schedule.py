"""Values by step that may never stop changing, computed only as far as they are asked for."""

import threading
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from mfgym.problem import Array, at

LONGEST = 1_000_000  # steps, which bounds the memory of an endless episode


class Schedule:
    """What `values()` yields. If that ends, its last value holds from then on."""

    def __init__(self, values: Callable[[], Iterator[Array]]) -> None:
        self._make, self._lock = values, threading.Lock()
        self._values = islice(values(), LONGEST)
        self._known = next(self._values)[None]
        self.is_complete = False

    def upto(self, steps: int) -> Array:
        """A stack that `at` can be asked for any step below `steps`. It may hold more."""
        if steps > len(self._known) and not self.is_complete:
            with self._lock:
                # Some steps ahead, so that an episode does not copy the stack at every step.
                wanted = max(steps - len(self._known), len(self._known) // 16)
                new = list(islice(self._values, wanted))
                self._known = np.concatenate([self._known, new]) if new else self._known
                self.is_complete = len(new) < wanted
        return self._known

    def at(self, t: int) -> Array:
        return at(self.upto(t + 1), t)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self._make,)

    def __deepcopy__(self, memo: object) -> "Schedule":
        return self
