"""Users' callables as cheap pytrees that can be passed to compiled code."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp

from .._tensor.arrays import full_precision, working_dtype


class BuiltIn(eqx.Module):
    """A function of this package. It closes over nothing, so its own leaves are all its arrays."""


@dataclasses.dataclass(frozen=True)
class _Program:
    """Programs with equal keys share compiled code."""

    key: Hashable
    run: Callable[[list[Any], jax.Array], jax.Array] = dataclasses.field(compare=False)
    shape: tuple[int, ...]
    owner: Any = dataclasses.field(default=None, compare=False)  # Keeps the ids in `key` unique.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConvertedFunction:
    """A function of one array, with all the arrays that it holds or closes over as leaves.

    So a closure over a traced value is seen to be traced, and a lambda whose global variable has
    changed is not served from the compilation cache.
    """

    leaves: list[Any]
    program: _Program = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(default=0, metadata={"static": True})  # A `Network`'s.

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return self.program.shape

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.program.run(self.leaves, x)


@contextlib.contextmanager
def _explain_errors(name: str, shape: tuple[int, ...], mend: str) -> Iterator[None]:
    given = f"a vector of length {shape[0]}" if shape else "a scalar"
    try:
        yield
    except (TypeError, ValueError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        cause = str(error).partition("\n")[0].rstrip(".")
        raise kind(f"`{name}` failed on {given}: {cause}. {mend}") from error


@contextlib.contextmanager
def _check_indices() -> Iterator[None]:
    """Make JAX raise an error for `x[7]` on a shorter vector, where it would clamp the index."""
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


@functools.lru_cache(maxsize=256)
def _family_program(structure: Any, leaves: tuple[Any, ...], given: Any) -> _Program:
    def call(leaves: list[Any], x: jax.Array) -> jax.Array:
        return jax.tree.unflatten(structure, leaves)(x).astype(x.dtype)

    # The bare operations are differentiated in half the time that `jax.numpy`'s wrappers take.
    closed, result = jax.make_jaxpr(call, return_shape=True)(list(leaves), given)

    def run(leaves: list[Any], x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves, x)[0]

    return _Program(structure, run, result.shape)


@full_precision
def closure_convert(
    function: Callable[..., Any], shape: tuple[int, ...], name: str, mend: str
) -> ConvertedFunction:
    """Trace `function` for inputs of this shape. `name` and `mend` go into any error."""
    given = jax.ShapeDtypeStruct(shape, working_dtype())
    leaves, structure = jax.tree.flatten(function)

    def call(x: jax.Array) -> jax.Array:
        result = jnp.asarray(function(x))
        if jnp.iscomplexobj(result):
            raise TypeError("it returns complex numbers, where real ones are needed")
        return result.astype(x.dtype)

    with _explain_errors(name, shape, mend):
        if isinstance(function, BuiltIn):
            shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            program = _family_program(structure, shapes, given)
            return ConvertedFunction(leaves, program, getattr(function, "width", 0))
        with _check_indices():
            closed, result = jax.make_jaxpr(call, return_shape=True)(given)

    jaxpr = closed.jaxpr
    owner = [leaf for leaf in leaves if not eqx.is_array(leaf)]
    key = (structure, tuple(id(leaf) for leaf in owner if callable(leaf)), str(jaxpr))

    def run(constants: list[Any], x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, constants, x)[0]

    return ConvertedFunction(list(closed.consts), _Program(key, run, result.shape, owner))
