"""Timescales with their confidence intervals."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._util.text import table
from .._util.units import in_unit, time_cell


class Intervals(eqx.Module):
    """Timescales with confidence intervals for their sampling error.

    `tg.analysis.timescale_intervals` returns this. Its intervals do not include the systematic
    error of the basis.

    Attributes:
        timescales, lower, upper: t_1 to t_{n−1}, and the ends of their intervals.
        level: the confidence level, such as 0.95.
        n_blocks: the number of blocks of samples that were treated as independent.
        unit: the name of the unit of time-lagged timescales. It is None for the generator, whose
            timescales are in the time unit of the noise.

    Example:
        >>> samples = tg.Samples(np.random.default_rng(0).normal(size=5000), covariance=2.0)
        >>> model = tg.fit(tg.TensorBasis([tg.Monomials(1)]), samples, tg.GlobalSVD())
        >>> found = tg.analysis.timescale_intervals(model, samples, level=0.9)
        >>> found.level, found.n_blocks, found.upper.shape
        (0.9, 50, (1,))
    """

    timescales: Float[jax.Array, "n-1"]
    lower: Float[jax.Array, "n-1"]
    upper: Float[jax.Array, "n-1"]
    level: float = eqx.field(static=True)
    n_blocks: int = eqx.field(static=True)
    unit: str | None = eqx.field(static=True, default=None, kw_only=True)

    def __repr__(self) -> str:
        columns = np.stack([self.timescales, self.lower, self.upper], axis=1)
        rows = [
            (f"t{i}", *(time_cell(t, self.unit) for t in row)) for i, row in enumerate(columns, 1)
        ]
        title = f"{100 * self.level:g}% intervals from {self.n_blocks} blocks"
        title += in_unit(self.unit)
        return table(title, [("", "timescale", "lower", "upper"), *rows])
