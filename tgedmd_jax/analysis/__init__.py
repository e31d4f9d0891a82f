"""From a fitted model to answers: states, error bars, real time units and predictions."""

from .._preprocess.reweighting.reweight import reweight
from ._calibration import Calibration, calibrate_time
from ._chapman_kolmogorov import ChapmanKolmogorov, chapman_kolmogorov
from ._covariance import estimate_covariance
from ._drift import is_drifting
from ._effective import EffectiveDynamics, effective_dynamics
from ._implied import ImpliedTimescales, implied_timescales
from ._intervals import Intervals, timescale_intervals
from ._passage import Committor, PassageTime, committor, passage_time
from ._pcca import States, pcca
from ._prediction import correlation, predict
from ._scan import Scan, scan
from ._score import score
from ._umbrellas import reweight_umbrellas

__all__ = [
    "Calibration",
    "ChapmanKolmogorov",
    "Committor",
    "EffectiveDynamics",
    "ImpliedTimescales",
    "Intervals",
    "PassageTime",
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
