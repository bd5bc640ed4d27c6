"""The dynamics and the cost, for many populations at once."""

from mfgym.simulator.clock import Clock, Mask
from mfgym.simulator.core import Simulator
from mfgym.simulator.noise import Seed

__all__ = ["Clock", "Mask", "Seed", "Simulator"]
