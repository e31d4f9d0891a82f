"""Saving a user's own callable: its arrays and its values at some points, never its code."""

import re
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._samples.closures import closure_convert
from ..._tensor.arrays import full_precision, working_dtype
from .archive import Arrays

_SCALES = (0.01, 0.1, 0.3, 1.0, 1.0, 2.0, 3.0, 10.0, 100.0, 1000.0)
_MOST_LANDMARKS = 48
_LITERAL = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?=:[fi]\d+\[\])")


class TemplateError(ValueError):
    """The callable that was offered is not the one that was saved."""


def _parameters(function: Any) -> dict[str, Any]:
    """Numeric arrays by their path in the pytree, such as `layers/0/weight`."""
    return {
        _name(path): leaf
        for path, leaf in jax.tree.leaves_with_path(function)
        if eqx.is_array(leaf) and isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc"
    }


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _probe_points(function: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The points at which a function is compared with the saved one.

    They lie at many scales, and near the constants in the function, where a narrow peak may be.
    """
    traced = jax.make_jaxpr(lambda t: jnp.asarray(function(t)))(np.zeros(shape, working_dtype()))
    numbers = [np.array(_LITERAL.findall(str(traced)), float)]
    numbers += [np.real(array).ravel() for array in _parameters(traced.consts).values()]
    marks = np.unique(np.concatenate(numbers).astype(float))
    marks = marks[np.abs(marks) < 1e30]
    marks = marks[:: max(1, -(-len(marks) // _MOST_LANDMARKS))]
    scales = np.repeat(_SCALES, 6)
    centres = np.concatenate([np.zeros(len(scales)), marks, marks])
    spreads = np.concatenate([scales, 1e-3 * np.abs(marks), np.full(len(marks), 0.3)])
    noise = np.random.default_rng(0).normal(size=(*shape, len(centres)))
    noise[..., : len(scales) : 2] = np.abs(noise[..., : len(scales) : 2])  # For logs and roots.
    return (centres + spreads * noise).T.astype(working_dtype())


@full_precision
def _values(function: Any, points: np.ndarray, name: str) -> np.ndarray:
    bound = closure_convert(function, points.shape[1:], name, "Pass the basis that was fitted.")
    with jax.debug_nans(False), jax.debug_infs(False):
        values = jax.jit(jax.vmap(bound))(points.astype(working_dtype()))
    return np.asarray(values).reshape(len(points), -1)


def taken_apart(function: Any, shape: tuple[int, ...], name: str) -> tuple[dict[str, Any], Arrays]:
    """The settings and arrays that are saved of a function whose input has this shape."""
    parameters, points = _parameters(function), _probe_points(function, shape)
    arrays = {f"parameter.{i}": np.asarray(array) for i, array in enumerate(parameters.values())}
    arrays |= {"probe_points": points, "probe_values": _values(function, points, name)}
    return {"parameters": list(parameters)}, arrays


def put_together(template: Any, settings: dict[str, Any], arrays: Arrays, name: str) -> Any:
    """The template with the saved arrays in place of its own, if it then behaves as saved."""
    saved = {path: arrays[f"parameter.{i}"] for i, path in enumerate(settings["parameters"])}
    points, expected = arrays["probe_points"], arrays["probe_values"]
    offered = _parameters(template)
    for path in sorted(saved.keys() | offered.keys()):
        before, now = (f"shape {s[path].shape}" if path in s else "none" for s in (saved, offered))
        if before != now:
            raise TemplateError(f"for the array `{path}` of `{name}` it has {now}, not {before}")

    def restored(path: Any, leaf: Any) -> Any:
        array = saved.get(_name(path), leaf)
        return jnp.asarray(array) if isinstance(leaf, jax.Array) else array

    function = jax.tree.map_with_path(restored, template)
    eps = float(max(np.finfo(expected.dtype).eps, np.finfo(working_dtype()).eps))
    try:
        values, nudged = np.split(
            _values(function, np.concatenate([points, points * (1 + 64 * eps)]), name), 2
        )
    except (TypeError, ValueError) as error:
        raise TemplateError(str(error).partition(". Pass the basis")[0]) from error
    if values.shape != expected.shape:
        raise TemplateError(f"`{name}` returns {values.shape[1]} values, not {expected.shape[1]}")
    # Other hardware rounds otherwise: allow for that, and for what rounding the input would do.
    known = np.isfinite(expected)
    size = np.abs(np.where(known, expected, 0))
    with np.errstate(invalid="ignore", over="ignore"):
        slack = eps**0.5 * (size + np.median(size.max(axis=1)) / 10) + np.finfo(np.float32).tiny
        slack = slack + np.nan_to_num(np.abs(nudged - values))
        if (known & ~(np.abs(values - expected) <= slack)).any():
            raise TemplateError(f"`{name}` gives other values than the one that was saved")
    return function
