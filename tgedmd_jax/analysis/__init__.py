"""From a fitted model to answers: states, error bars, real time units and predictions."""

from .._fit.intervals import Intervals
from .._preprocess.drift import is_drifting
from .._preprocess.noise.covariance import estimate_covariance
from .._preprocess.reweighting.reweight import reweight
from .._preprocess.umbrellas.reweight import reweight_umbrellas
from ._calibration import Calibration, calibrate_time
from ._checks.chapman_kolmogorov import ChapmanKolmogorov, chapman_kolmogorov
from ._checks.implied import ImpliedTimescales, implied_timescales
from ._checks.scan import Scan, scan
from ._checks.score import score
from ._effective import EffectiveDynamics, effective_dynamics
from ._intervals import timescale_intervals
from ._passage.passage import Committor, PassageTime, committor, passage_time
from ._prediction import correlation, predict
from ._states.pcca import pcca
from ._states.rates import Pathway
from ._states.states import States

__all__ = [
    "Calibration",
    "ChapmanKolmogorov",
    "Committor",
    "EffectiveDynamics",
    "ImpliedTimescales",
    "Intervals",
    "PassageTime",
    "Pathway",
    "Scan",
    "States",
    "calibrate_time",
    "chapman_kolmogorov",
    "committor",
    "correlation",
    "effective_dynamics",
    "estimate_covariance",
    "implied_timescales",
    "is_drifting",
    "passage_time",
    "pcca",
    "predict",
    "reweight",
    "reweight_umbrellas",
    "scan",
    "score",
    "timescale_intervals",
]
