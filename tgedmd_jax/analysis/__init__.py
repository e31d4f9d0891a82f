"""From a fitted model to answers: states, error bars, real time units and predictions."""

from ._calibration import Calibration, calibrate_time
from ._effective import EffectiveDynamics, effective_dynamics
from ._intervals import Intervals, timescale_intervals
from ._passage import Committor, PassageTime, committor, passage_time
from ._pcca import States, pcca
from ._prediction import correlation, predict
from ._scan import Scan, scan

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
    "passage_time",
    "pcca",
    "predict",
    "scan",
    "timescale_intervals",
]
