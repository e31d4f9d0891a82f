"""Pictures of models and analyses. Each function draws on `ax`, or a new figure, and returns it."""

from ._curves import learning_curve, ranks, scan, singular_values, timescales
from ._maps import eigenfunction, ramachandran, states

__all__ = [
    "eigenfunction",
    "learning_curve",
    "ramachandran",
    "ranks",
    "scan",
    "singular_values",
    "states",
    "timescales",
]
