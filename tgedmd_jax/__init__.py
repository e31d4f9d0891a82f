"""Slow timescales, metastable states and reaction coordinates from samples of a diffusion.

The library estimates the generator of an SDE in tensor-train format (tgEDMD). Put your data in
`Samples`, and pass them to `autofit`. To choose the basis yourself, use `TensorBasis` and `fit`.
"""

from . import analysis, export, io, molecules, plot, systems
from ._autofit.autofit import autofit
from ._basis.basis import TensorBasis
from ._basis.default import default_basis
from ._basis.families import (
    BSplines,
    Fourier,
    Gaussians,
    Legendre,
    Monomials,
    PeriodicGaussians,
    RandomFourier,
    SoftBins,
)
from ._basis.network import Network
from ._execution.precision import set_precision
from ._fit.estimate import Estimate
from ._fit.fit import fit
from ._fit.model import Model
from ._generator.trains import generator_train, gradient_train
from ._learning.learn import History, Learned, learn
from ._learning.objective import variational_loss
from ._samples.samples import Samples
from ._samples.values import ValuesWarning
from ._solvers.base import ProductSpace, Solver, Subspace
from ._solvers.dense_svd import DenseSVD
from ._solvers.global_svd import GlobalSVD
from ._solvers.sweeps.solver import Sweeps
from ._tensor.train import TensorTrain
from ._util.warning import FitWarning
from .analysis import pcca
from .io._saved.model import load, save

__all__ = [
    "BSplines",
    "DenseSVD",
    "Estimate",
    "FitWarning",
    "Fourier",
    "Gaussians",
    "GlobalSVD",
    "History",
    "Learned",
    "Legendre",
    "Model",
    "Monomials",
    "Network",
    "PeriodicGaussians",
    "ProductSpace",
    "RandomFourier",
    "Samples",
    "SoftBins",
    "Solver",
    "Subspace",
    "Sweeps",
    "TensorBasis",
    "TensorTrain",
    "ValuesWarning",
    "analysis",
    "autofit",
    "default_basis",
    "export",
    "fit",
    "generator_train",
    "gradient_train",
    "io",
    "learn",
    "load",
    "molecules",
    "pcca",
    "plot",
    "save",
    "set_precision",
    "systems",
    "variational_loss",
]
