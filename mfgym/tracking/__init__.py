"""Regret measured beside the simulator: of each step, and summed over episodes."""

from mfgym.tracking.ledger import Ledger, Setting
from mfgym.tracking.meter import Measurement, RegretMeter
from mfgym.tracking.moments import Moments
from mfgym.tracking.span import EIGHTHS, Span
from mfgym.tracking.tally import Tally

__all__ = ["EIGHTHS", "Ledger", "Measurement", "Moments", "RegretMeter", "Setting", "Span", "Tally"]
