"""The warning that a result is probably wrong."""

import warnings
from collections.abc import Iterable
from inspect import currentframe
from itertools import takewhile
from traceback import walk_stack


class FitWarning(UserWarning):
    """The warning that a result is probably wrong. Its message says why, and what to change.

    To make it an error, call `warnings.simplefilter("error", tg.FitWarning)`.

    Example:
        >>> import warnings
        >>> x = np.linspace(-7, 7, 501)  # Weighted to be the equilibrium of dX = −X dt + √2 dW.
        >>> samples = tg.Samples(x, covariance=2, log_weights=-x**2 / 2)
        >>> basis = tg.TensorBasis([tg.Monomials(0)])  # Only the constant.
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     _ = tg.fit(basis, samples)
        >>> print(caught[0].message)
        The subspace has rank 1, and so no timescales. Truncate less, or add functions.
    """


def emit_warnings(diagnostics: Iterable[str]) -> None:
    """Raise a `FitWarning` for each message, at the line that called into this package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    inside = takewhile(lambda name: name.startswith("tgedmd_jax."), modules)
    level = 1 + len(list(inside))
    for message in diagnostics:
        warnings.warn(message, FitWarning, stacklevel=level)
