"""The generator of an SDE, learnt from samples in tensor-train format (tgEDMD)."""

from . import analysis, molecules, plot, systems
from ._data.basis import TensorBasis
from ._data.default_basis import default_basis
from ._data.families import (
    BSplines,
    Fourier,
    Gaussians,
    Legendre,
    Monomials,
    PeriodicGaussians,
    RandomFourier,
)
from ._data.samples import Samples
from ._data.trains import generator_train, gradient_train
from ._fitting.doubts import FitWarning
from ._fitting.fit import fit
from ._fitting.model import Model
from ._fitting.solvers.dense_svd import DenseSVD
from ._fitting.solvers.global_svd import GlobalSVD
from ._fitting.solvers.sweeps.solver import Sweeps
from ._io.saved.model import load, save
from ._learning.learn import History, Learned, learn
from ._learning.objective import variational_loss
from ._tensor.train import TensorTrain
from .analysis import pcca

__all__ = [
    "BSplines",
    "DenseSVD",
    "FitWarning",
    "Fourier",
    "Gaussians",
    "GlobalSVD",
    "History",
    "Learned",
    "Legendre",
    "Model",
    "Monomials",
    "PeriodicGaussians",
    "RandomFourier",
    "Samples",
    "Sweeps",
    "TensorBasis",
    "TensorTrain",
    "analysis",
    "default_basis",
    "fit",
    "generator_train",
    "gradient_train",
    "learn",
    "load",
    "molecules",
    "pcca",
    "plot",
    "save",
    "systems",
    "variational_loss",
]
