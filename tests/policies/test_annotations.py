"""Annotations that name what only a type checker imports. Python 3.14 needs no quotes for them."""

import runpy
import sys

import pytest

from mfgym import by_value, load, score

SMALL = load("Coupled", n_agents=4, horizon=8)
SOURCE = """
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from numpy import ndarray


@dataclass
class Integral:
    last: ndarray | None = None
    total: float = 0.0

    def reset(self) -> Missing:
        self.total = 0.0

    def __call__(self, row: ndarray, *, gain: Missing = 0.01) -> ndarray:
        self.total += row[0]
        return -gain * self.total


def with_state(row: ndarray, state: Missing = 0.0):
    return -0.01 * (state + row[0]), state + row[0]
"""


def test_they_change_no_score(tmp_path):
    future = "" if sys.version_info >= (3, 14) else "from __future__ import annotations"
    (tmp_path / "mine.py").write_text(future + SOURCE)
    names = runpy.run_path(str(tmp_path / "mine.py"), run_name="__main__")
    expected = score(lambda row, state=0.0: (-0.01 * (state + row[0]), state + row[0]), SMALL, 2)
    for policy in (names["Integral"](), names["with_state"], by_value.copy(names["Integral"])()):
        assert score(policy, SMALL, 2).regret == pytest.approx(expected.regret, rel=1e-5)
