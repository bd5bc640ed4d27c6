"""Regret measured beside the simulator: of each step, and summed over episodes."""

from mfgym.tracking.ledger import Ledger, Setting
from mfgym.tracking.moments import Moments
from mfgym.tracking.span import EIGHTHS, Span
from mfgym.tracking.tally import Tally
from mfgym.tracking.tracker import Tracker

__all__ = ["EIGHTHS", "Ledger", "Moments", "Setting", "Span", "Tally", "Tracker"]
