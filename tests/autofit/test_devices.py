"""The search stays on the devices, and is shared among them."""

import jax
import numpy as np
import pytest

import tgedmd_jax as tg
from benchmarks.accelerator import counting
from tgedmd_jax._execution.resident import ResidentStream

pytestmark = pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning")


def gaussian(rng, m):
    return tg.Samples(rng.normal(size=m), covariance=2), 1


def flips(rng, m):
    states = np.cumsum(rng.random(m) < 0.02) % 2
    return tg.Samples(states + 0.1 * rng.normal(size=m)), -1 / np.log(0.96)


@pytest.mark.parametrize("draw", [gaussian, flips])
def test_little_reaches_the_host_and_other_data_compile_nothing(as_accelerator, draw):
    rng, counts = np.random.default_rng(0), []
    for _ in range(2):
        samples, exact = draw(rng, 100_000)
        with counting() as counted:
            estimate = tg.autofit(samples)
        assert estimate.timescales[0] == pytest.approx(exact, rel=0.1)
        counts.append(counted)
    assert max(each.bytes_to_host for each in counts) < 10e6
    assert counts[0].compilations <= 25 and counts[1].compilations <= 2


def test_a_mesh_shares_out_every_pass_of_the_search(monkeypatch, quick_compilation):
    sizes, reduce = set(), ResidentStream.reduce

    def spy(rows, *args):
        sizes.update(len(piece.sharding.device_set) for piece in rows.samples.trajectories)
        return reduce(rows, *args)

    monkeypatch.setattr(ResidentStream, "reduce", spy)
    # Three coordinates bring in the network.
    x = np.random.default_rng(0).normal(size=(3000, 3)) * [1, 0.5, 0.5]
    mesh = jax.make_mesh((3,), ("samples",), devices=jax.devices()[:3])
    estimate = tg.autofit(tg.Samples(x, covariance=2), 2, mesh=mesh)
    assert sizes == {3} and "network" in [each["candidate"] for each in estimate.tried]
    assert estimate.timescales[0] == pytest.approx(x[:, 0].var(), rel=0.03)
