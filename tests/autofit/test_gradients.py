"""The residuals that show which coordinates a slow function lacks."""

import numpy as np
import pytest

import tgedmd_jax as tg
from benchmarks.cases import draw_line, line_timescales
from tgedmd_jax._autofit.generator.gradients import gradients_of
from tgedmd_jax._execution.stream import HostStream

pytestmark = pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")


def wells(angle):
    return -2 * np.cos(2 * angle)


@pytest.mark.parametrize("tilt", [0, 0.7])
def test_two_barriers_that_tilt_in_opposite_ways_do_not_cancel(tilt):
    """The angle is z + tilt·y, so along y one barrier moves up the function and the other down."""
    rng, m = np.random.default_rng(0), 20_000
    x = np.c_[draw_line(rng, wells, -np.pi, np.pi, m), 0.3 * rng.normal(size=(m, 3))]
    x[:, 0] += tilt * x[:, 1]
    sigma = np.eye(4) + tilt * np.outer(np.eye(4)[0], np.eye(4)[1])
    samples = tg.Samples(x, sigma=2**0.5 * sigma, periodic=[True, False, False, False])
    model = tg.fit(tg.TensorBasis([tg.Fourier(7)], [0], lambda x: x), samples, tg.GlobalSVD())
    found = gradients_of(
        model, np.asarray(model.eigenvectors)[:, 1:2], HostStream(samples), samples
    )

    lacking = 1 - model.timescales[0] / line_timescales(wells, -np.pi, np.pi, 1, periodic=True)[0]
    assert found.shares[0, 0] == pytest.approx(1) and not found.gains[0, 2:].any()
    assert lacking / 3 < found.gains[0, 1] < lacking if tilt else found.gains[0, 1] == 0
