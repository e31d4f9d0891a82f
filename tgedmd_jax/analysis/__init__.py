"""From a fitted model to answers: states, error bars, real time units and predictions."""

from .._preprocess.reweighting.reweight import reweight
from ._calibration import Calibration, calibrate_time
from ._covariance import estimate_covariance
from ._drift import is_drifting
from ._effective import EffectiveDynamics, effective_dynamics
from ._intervals import Intervals, timescale_intervals
from ._passage import Committor, PassageTime, committor, passage_time
from ._pcca import States, pcca
from ._prediction import correlation, predict
from ._scan import Scan, scan
from ._umbrellas import reweight_umbrellas

__all__ = [
    "Calibration",
    "Committor",
    "EffectiveDynamics",
    "Intervals",
    "PassageTime",
    "Scan",
    "States",
    "calibrate_time",
    "committor",
    "correlation",
    "effective_dynamics",
    "estimate_covariance",
    "is_drifting",
    "passage_time",
    "pcca",
    "predict",
    "reweight",
    "reweight_umbrellas",
    "scan",
    "timescale_intervals",
]
