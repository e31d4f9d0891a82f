"""`save` and `load`."""

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._basis.basis import TensorBasis
from ..._basis.families import SoftBins
from ..._basis.network import Network, Steps
from ..._basis.traced import trace_basis
from ..._fit.estimate import Estimate, split_estimate
from ..._fit.model import Model
from ..._solvers.base import Report
from ..._tensor.arrays import is_traced, working_dtype
from ..._tensor.train import TensorTrain
from ..._util.checks import whole_number
from .archive import Arrays, damaged, read_archive, write_archive
from .basis import basis_from, basis_parts, own_parts
from .estimate import estimate_from, estimate_parts
from .network import require_consistent
from .own import TemplateError

_MOST_COORDINATES = 2**31 - 1


def save(path: str | os.PathLike[str], model: Model | Estimate) -> None:
    """Write `model` to exactly this path, as one .npz that every later release opens.

    The file is replaced atomically. It holds no code: for your own callables it holds their arrays
    and some of their values, and `load` asks for the basis as a template.

    Args:
        path: the file, in a folder that exists. No ending is added.
        model: a `Model`, or an `Estimate` with its intervals. The samples are not saved.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(2)]), samples, tg.GlobalSVD())
        >>> tg.save("model.npz", model)
        >>> tg.load("model.npz").ranks
        (3,)
    """
    model, estimate = split_estimate(model)
    if not isinstance(model, Model):
        raise TypeError(
            f"`model` is a {type(model).__name__}. Call `tg.save(path, model)` with the result of "
            "`tg.fit` or `tg.autofit`, or the `.model` of the result of `tg.learn`."
        )
    if is_traced(model) or model.matrix.ndim != 2:
        raise ValueError("`save` takes one model, outside `jit`, `grad` and `vmap`.")
    basis, arrays = basis_parts(model.basis, model.dim)
    values: dict[str, Any] = {
        "matrix": model.matrix,
        "eigenvalues": model.eigenvalues,
        "eigenvectors": model.eigenvectors,
        **{f"core.{k}": core for k, core in enumerate(model.train.cores)},
        **{f"singular_values.{k}": each for k, each in enumerate(model.singular_values)},
    }
    report = None
    if model.report is not None:
        report = {"converged": bool(model.report.converged), "sweeps": int(model.report.sweeps)}
        values["report.training_timescales"] = model.report.training_timescales
        values["report.held_out_timescales"] = model.report.held_out_timescales
    description = {
        "basis": basis,
        "reversible": bool(model.reversible),
        "dim": int(model.dim),
        "n_samples": int(model.n_samples),
        "n_spectra": len(model.singular_values),
        "report": report,
    }
    # The lowest version that holds the model, so that earlier releases open all that they can.
    parts = (model.basis.descriptor, *model.basis.modes)
    version = 2 if any(type(part) is Network for part in parts) else 1
    if model.lag is not None:
        description |= {"lag": int(model.lag), "unit": model.unit}
    layers = [layer for part in parts if isinstance(part, Network) for layer in part.layers]
    if model.lag is not None or any(type(part) in (SoftBins, Steps) for part in (*parts, *layers)):
        version = 3
    if model.unresolved:
        description["unresolved"], version = model.unresolved, 3
    if estimate is not None:
        (description["estimate"], more), version = estimate_parts(estimate), 3
        values |= more
    arrays |= {name: np.asarray(value) for name, value in values.items()}
    write_archive(path, version, description, arrays)


def load(path: str | os.PathLike[str], basis: TensorBasis | None = None) -> Any:
    """Read what `save` wrote. No code is ever run from the file.

    Args:
        path: the file.
        basis: a template, needed if the model has modes or a descriptor of your own. Arrays in it,
            such as a network's weights, are replaced by the saved ones.

    Returns:
        The `Model` or the `Estimate` as it was saved, bit for bit.

    Raises:
        ValueError: for a cut, foreign or newer file, a missing or wrong template, or a float64
            model while `jax_enable_x64` is off.

    Example:
        A function of your own is not in the file, so the basis is passed again:

        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
        >>> basis = tg.TensorBasis([lambda t: jnp.array([1, t])])
        >>> tg.save("model.npz", tg.fit(basis, samples, tg.GlobalSVD()))
        >>> print(tg.load("model.npz", basis).timescales.round(1))
        [1.]
    """
    path = Path(path)
    if not isinstance(basis, TensorBasis | None):
        raise TypeError(f"`basis` is a {type(basis).__name__}. Pass the fitted `tg.TensorBasis`.")
    description, arrays = read_archive(path)
    if "matrix" in arrays and arrays["matrix"].dtype == np.float64 != working_dtype():
        raise ValueError(
            f"{path} holds a float64 model, which JAX would round to float32. First call "
            "`tg.set_precision()`, which switches on `jax_enable_x64`."
        )
    try:
        needed = own_parts(description["basis"])
        if basis is not None or not needed:
            model, settings = _model(description, arrays, basis), description.get("estimate")
            return model if settings is None else estimate_from(model, settings, arrays)
    except TemplateError as error:
        raise ValueError(
            f"`basis` does not match the basis saved in {path}: {error}. Pass the one that was "
            "fitted."
        ) from None
    except KeyError as error:
        raise damaged(path, f"{error} is missing or unknown") from None
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    raise ValueError(
        f"{path} holds no code, and `{needed[0]}` is a callable of your own. Pass the fitted basis "
        "as a template: `tg.load(path, basis=...)`."
    )


def _model(description: dict[str, Any], arrays: Arrays, template: TensorBasis | None) -> Model:
    def array(name: str, *shape: int | None, kinds: str = "f") -> Any:
        found = arrays[name]
        fits = all(want in (None, got) for want, got in zip(shape, found.shape, strict=False))
        if not (found.ndim == len(shape) and fits and found.dtype.kind in kinds):
            raise ValueError(f"{name} has shape {found.shape} and type {found.dtype}")
        return jnp.asarray(found)

    cores, rank = [], 1
    for k in range(len(description["basis"]["modes"])):
        cores.append(array(f"core.{k}", rank, None, None))
        rank = whole_number("rank", cores[-1].shape[2], 1)
    train, dim = TensorTrain(cores), whole_number("dim", description["dim"], 1, _MOST_COORDINATES)
    basis = basis_from(description["basis"], arrays, train.shape, template)
    inputs = map(np.size, basis.coords or range(len(basis.modes)))
    for part, size in [(basis.descriptor, dim), *zip(basis.modes, inputs, strict=True)]:
        if type(part) is Network:
            require_consistent(part, size)
    if trace_basis(basis, dim).sizes != train.shape:
        raise ValueError("the modes and the cores differ in size")
    report = description["report"]
    if report is not None:
        report = Report(
            training_timescales=array("report.training_timescales", None),
            held_out_timescales=array("report.held_out_timescales", None),
            converged=bool(report["converged"]),
            sweeps=whole_number("sweeps", report["sweeps"], 0),
        )
    spectra, lag = range(description["n_spectra"]), description.get("lag") or None
    return Model(
        basis=basis,
        train=train,
        matrix=array("matrix", rank, rank),
        eigenvalues=array("eigenvalues", rank, kinds="fc"),
        eigenvectors=array("eigenvectors", rank, rank, kinds="fc"),
        singular_values=tuple(array(f"singular_values.{k}", None) for k in spectra),
        report=report,
        reversible=bool(description["reversible"]),
        dim=dim,
        n_samples=whole_number("n_samples", description["n_samples"], 1),
        lag=lag and whole_number("lag", lag, 1),
        unit=lag and str(description["unit"]),
        unresolved=tuple(
            (whole_number("process", i, 1, rank - 1), float(bound))
            for i, bound in description.get("unresolved", ())
        ),
    )
