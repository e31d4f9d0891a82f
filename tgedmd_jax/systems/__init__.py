"""Example systems with known answers, and a simulator for them."""

from ._double_well import DoubleWell
from ._lemon_slice import LemonSlice
from ._muller_brown import MullerBrown
from ._ornstein_uhlenbeck import OrnsteinUhlenbeck
from ._simulate import simulate

__all__ = ["DoubleWell", "LemonSlice", "MullerBrown", "OrnsteinUhlenbeck", "simulate"]
