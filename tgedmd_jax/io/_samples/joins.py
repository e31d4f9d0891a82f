"""The option `joins`, and the warning of jumps that it does not name."""

import numpy as np

from ..._samples.fields import with_times
from ..._samples.joins import periodic_labels
from ..._samples.jumps import check_jumps
from ..._samples.samples import Samples
from .dynamics import Trajectories, per_sample
from .options import Options


def with_named_joins(options: Options, own: Trajectories, samples: Samples) -> Samples:
    """The samples whose runs end at the joins. Where frames will be paired, jumps are sought."""
    if options.joins is not None:
        rows = [options.skip + options.stride * np.arange(length) for length in samples.lengths]
        words = options.words("joins")
        given = words[0] if len(words) == 1 else options.joins
        labels = [periodic_labels(given, each) for each in rows]
        if labels[0] is None:
            labels = [each.squeeze() for each in per_sample("joins", options.joins, own)]
        if samples.times is None:
            samples = with_times(samples, tuple(each.astype(float) for each in rows), "rows")
        samples = samples.with_joins(labels)
    if options.estimates_noise or options.lag or not samples.has_noise:
        check_jumps(samples, options.rows)
    return samples
