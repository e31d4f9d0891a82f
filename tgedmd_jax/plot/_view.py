"""The one or two coordinates that a map is drawn over."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._basis.network import Network
from .._fit.model import Model
from .._samples.closures import ConvertedFunction
from .._samples.descriptors import trace_descriptor
from .._samples.labels import coordinate_names
from .._samples.samples import Samples
from .._util.checks import whole_number
from ..analysis._rows import values_on
from ._axes import label_list, shorten

_MOST_POINTS = 20_000
_LONGEST_NAME = 40  # A longer one would not fit along an axis.


class View(NamedTuple):
    """The samples to draw. `coords` indexes the outputs of `descriptor`, if there is one."""

    samples: Samples
    descriptor: ConvertedFunction | None
    coords: tuple[int, ...]
    labels: tuple[str, ...]

    @property
    def periods(self) -> tuple[float | None, ...]:
        return tuple(None if self.descriptor else self.samples.periods[c] for c in self.coords)

    def places(self, piece: Samples) -> Float[np.ndarray, "b coords"]:
        if self.descriptor is None:
            return np.asarray(piece.x)[:, self.coords]
        return values_on("descriptor", self.descriptor, piece)[:, self.coords]

    def subsample(self) -> tuple[Float[np.ndarray, "b d"], Float[np.ndarray, "b coords"]]:
        """Evenly spaced samples of non-zero weight, and their positions in the plot."""
        few = self.samples[:: -(-len(self.samples) // _MOST_POINTS)]
        kept = np.asarray(few.weights) > 0
        return np.asarray(few.x)[kept], self.places(few)[kept]


def has_own_descriptor(model: Model) -> bool:
    """The outputs of the descriptor that `autofit` learns mean nothing to a reader."""
    return model.basis.descriptor is not None and not isinstance(model.basis.descriptor, Network)


def two_axes(leading: Sequence[int], others: Sequence[int]) -> list[int]:
    """The leading coordinates in ascending order, with the first of `others` if there is room."""
    return sorted(list(dict.fromkeys(map(int, [*leading, *others])))[:2])


def choose_view(
    model: Model | None,
    samples: Any,
    coords: Any,
    labels: Sequence[str] | None,
    unnamed: Sequence[str] | None = None,
) -> View:
    """Choose the coordinates to draw. Labels are `labels`, the samples' names, or `unnamed`."""
    samples = samples if isinstance(samples, Samples) else Samples(samples, sigma=1.0)
    if model is not None and samples.dim != model.dim:
        raise ValueError(
            f"`samples` has {samples.dim} coordinates, but the model was fitted on {model.dim}. "
            "Pass whole states, and choose the axes with `coords`."
        )
    descriptor, names = None, samples.names
    named = names != coordinate_names(None, samples.dim)
    if model is not None and has_own_descriptor(model):
        descriptor = trace_descriptor(model.basis.descriptor, model.dim, "descriptor")
        names, named = [f"ξ[{k}]" for k in range(int(np.prod(descriptor.shape)))], False
    given = range(min(2, len(names))) if coords is None else np.atleast_1d(coords).tolist()
    chosen = tuple(whole_number("coords", c, 0, len(names) - 1) for c in given)
    if len(chosen) not in (1, 2):
        raise ValueError(f"`coords` has {len(chosen)} entries. Pass one or two.")
    if labels is None:
        own = [shorten(names[c], _LONGEST_NAME) for c in chosen]
        labels = own if named or not unnamed else unnamed[: len(chosen)]
    return View(samples, descriptor, chosen, label_list(labels, len(chosen), "axis"))
