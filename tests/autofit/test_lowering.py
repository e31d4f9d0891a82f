"""Every compiled stage of `autofit` lowers for CUDA and TPU in float32. No such device is used."""

import re

import jax
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._tensor.compilation import Stage

pytestmark = [
    pytest.mark.usefixtures("quick_compilation", "as_accelerator"),
    pytest.mark.filterwarnings("ignore::tgedmd_jax.FitWarning"),
]


def test_every_stage_of_all_three_estimators_lowers(monkeypatch):
    seen, call = {}, Stage.__call__

    def spy(stage, *args, **kwargs):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((args, kwargs))):
            seen[stage, jax.tree.structure((args, kwargs))] = (args, kwargs)
        return call(stage, *args, **kwargs)

    monkeypatch.setattr(Stage, "__call__", spy)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 3))
    flips = np.cumsum(rng.random((1000, 1)) < 0.03, axis=0) % 2
    with jax.enable_x64(False):
        # With a drift, the reversible estimator's search comes first. Three coordinates bring in
        # the network.
        general = tg.autofit(tg.Samples(x, covariance=2, drift=-x), 2)
        reversible = tg.autofit(tg.Samples(x[:, 0], covariance=2), 2)
        lagged = tg.autofit(tg.Samples(flips + 0.1 * x), 2)
        found = [each.timescales[0] for each in (general, reversible, lagged)]
        np.testing.assert_allclose(found, [1, 1, -1 / np.log(0.94)], rtol=0.35)

        monkeypatch.undo()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        n_products = 0
        for (stage, _), (args, kwargs) in seen.items():
            with jax.default_matmul_precision("highest"):
                traced = stage.jitted.trace(*args, **kwargs)
                program = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
            products = re.findall(r"stablehlo\.dot_general.*", program)
            assert all("precision = [HIGHEST, HIGHEST]" in line for line in products), stage
            assert not re.search(r"[x<]f64>", program), stage
            n_products += len(products)
    assert len({stage for stage, _ in seen}) >= 25 and n_products > 100
