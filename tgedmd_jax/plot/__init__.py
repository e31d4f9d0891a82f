"""Pictures of models and analyses.

Each function draws on `ax`, or on a new figure, and returns the axes. Names, labels and units are
drawn as plain text, and never read as mathematics.
"""

from ._checks import chapman_kolmogorov, implied_timescales
from ._curves import learning_curve, ranks, scan, singular_values, timescales
from ._free_energy import free_energy
from ._importance import importance
from ._maps import eigenfunction, ramachandran, states

__all__ = [
    "chapman_kolmogorov",
    "eigenfunction",
    "free_energy",
    "implied_timescales",
    "importance",
    "learning_curve",
    "ramachandran",
    "ranks",
    "scan",
    "singular_values",
    "states",
    "timescales",
]
