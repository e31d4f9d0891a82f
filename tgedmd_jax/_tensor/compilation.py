"""`jax.jit` at full precision, and parallel compilation of several functions ("stages")."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from .arrays import full_precision

R = TypeVar("R")
_MOST_COMPILERS = 4
_precompiling = threading.local()  # Its `pool` is set while stages are to be compiled, and not run.


def with_these_settings(function: Callable[..., R]) -> Callable[..., R]:
    """Wrap `function` so that another thread runs it with this thread's precision and device."""
    x64, device = jax.config.values["jax_enable_x64"], jax.config.values["jax_default_device"]

    def wrapped(*args: Any) -> R:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return wrapped


class Stage(Generic[R]):
    """`jax.jit` at full precision."""

    def __init__(
        self, function: Callable[..., R], static: tuple[str, ...], donated: tuple[str, ...]
    ) -> None:
        self.jitted = jax.jit(function, static_argnames=static, donate_argnames=donated)
        functools.update_wrapper(self, function)

    @full_precision
    def __call__(self, *args: Any, **kwargs: Any) -> R:
        pool = getattr(_precompiling, "pool", None)
        if pool is None:
            return self.jitted(*args, **kwargs)
        _precompiling.pool = None  # The stages inside this one are traced as usual.
        traced = self.jitted.trace(*args, **kwargs)
        if traced.jaxpr not in _precompiling.programs:  # Modes of one shape share theirs.
            _precompiling.programs.append(traced.jaxpr)
            pool.submit(with_these_settings(full_precision(traced.lower().compile)))
        _precompiling.pool = pool
        return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), traced.out_info)


def compiled(*static: str, donated: tuple[str, ...] = ()) -> Callable[[Callable[..., R]], Stage[R]]:
    """Make a `Stage` with these static arguments. It may overwrite those that are `donated`."""
    return lambda function: Stage(function, static, donated)


@functools.cache
def one_program(kernel: Callable[..., R]) -> Stage[R]:
    """A kernel of several stages as one."""
    return Stage(kernel, (), ())


@functools.lru_cache(maxsize=1024)
def _attempts(key: Any) -> list[None]:
    return []


def precompile(function: Callable[..., Any], *args: Any) -> None:
    """Compile in parallel all the stages that `function(*args)` calls, once for each signature."""
    leaves, structure = jax.tree.flatten(args)
    attempts = _attempts((function, structure, tuple(map(jax.typeof, leaves))))
    if attempts or jax.config.values["jax_disable_jit"]:
        return
    attempts.append(None)
    _precompiling.programs = []
    with ThreadPoolExecutor(_MOST_COMPILERS) as _precompiling.pool:
        try:
            function(*args)
        finally:
            _precompiling.pool = None
