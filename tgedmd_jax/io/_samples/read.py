"""`read_samples`: the command's input flags as keywords."""

import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from ..._execution.devices import Devices
from ..._samples.samples import Samples
from ..._util.spelling import also_spelled
from .options import REFERENCE, Options
from .reading import own_share
from .steps import read_files

P = ParamSpec("P")
_MESH = "    mesh: as for `fit`, in a job of several processes."


def _with_arguments_of(options: Callable[P, Options]) -> Callable[[Any], Callable[P, Samples]]:
    """Give a function the signature of `Options`, and its reference under "Args"."""

    def decorate(function: Any) -> Any:
        own = inspect.signature(function).parameters["mesh"]
        parameters = [*inspect.signature(options).parameters.values(), own]
        function.__signature__ = inspect.Signature(parameters, return_annotation=Samples)
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("Returns:", f"Args:\n{REFERENCE}\n{_MESH}\n\nReturns:")
        return function

    return decorate


@also_spelled(top="topology")
@_with_arguments_of(Options)
def read_samples(*paths: Any, mesh: Any = None, **keywords: Any) -> Samples:
    """Read the samples that `tgedmd fit` would fit. The keywords are that command's flags.

    A *source* gives a value for each sample. It is one or more columns of the input, by name or
    index; or a file for each input, as `"FILE"` or `"FILE:COLUMN"`; or an array for each input.
    Files and arrays have a row for each row of their input, before `skip` and `stride`.

    In a job of several processes, each may make the same call with its `mesh`. It then gets its
    share of the files, with any weights and noise estimated from them all.

    Returns:
        The samples, with a trajectory for each file, and with the coordinates' `names` and
        `periods`. Their `times` are None if the files record none and there is no `dt`.

    Raises:
        ValueError: for a file that is damaged or ambiguous. The message names the place.

    Warns:
        UserWarning: for dropped rows; rounded or discrete columns; stray frames; angles without a
            period; a bias that is unused or still changing; and runs that are not in equilibrium.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2))
        >>> np.savetxt("run.dat", np.c_[0.5 * np.arange(100), x], header="time phi d")
        >>> samples = tg.io.read_samples("run.dat", periodic={"phi": 360}, sigma=1, stride=2)
        >>> samples.names, samples.periods
        (('phi', 'd'), (360.0, None))
        >>> samples.times[0][:3]
        array([0., 1., 2.])
    """
    devices = Devices.of(mesh)
    with devices.together():
        options = Options(*paths, **keywords)
    if options.lag is not None and not options.reweight:
        raise ValueError("`lag` needs `reweight`. Pass both, or neither.")
    return read_files(options, own_share if devices.distributed else None, devices).samples
