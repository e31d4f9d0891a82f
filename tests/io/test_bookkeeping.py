"""The columns that engines write beside the coordinates."""

import numpy as np
import pytest

import tgedmd_jax as tg

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).normal(size=(200, 20))


@pytest.fixture
def read(tmp_path):
    def read(header, name="COLVAR", x=None, **keywords):
        width = len(header.removeprefix("! FIELDS").split()) - 1
        table = np.c_[25 * np.arange(200), X[:, :width] if x is None else x]
        np.savetxt(tmp_path / name, table, header=header, comments="#")
        keywords.setdefault("covariance", 1)
        return tg.io.read_samples(tmp_path / name, **keywords)

    return read


@pytest.mark.parametrize(
    "helpers",
    [
        "m.bias m.rct m.work m.acc m.maxbias m.transbias m.pace m.nlker m.nlsteps m.unheard_of",
        "o.rct o.zed o.neff o.nker o.work @7.force2",
        "mr.d_cntr mr.d_work mr.d_kappa ab.d_min ex.d_fict ex.d_vfict b.d_bias opt.gradrms-1",
    ],
)
def test_plumeds_components_are_no_coordinates(read, helpers):
    header = f"! FIELDS time d p.x c.min d_min m.rbias {helpers}"
    assert read(header, bias="m.rbias", kT=10).names == ("d", "p.x", "c.min", "d_min")


def test_any_trace_of_a_bias_gets_the_warning(read):
    with pytest.warns(UserWarning, match="m.rct, but the samples are not reweighted"):
        assert read("! FIELDS time d m.rct").names == ("d",)
    assert read("! FIELDS time d m.rct", columns=["d", "m.rct"], log_weights="d").dim == 2


@pytest.mark.parametrize("name", ["run.colvars.traj", "renamed.dat"])
def test_colvars_prefixes(read, name):
    header = "step d r_d v_d vr_d Ep_d Ek_d ft_d fa_d r_end E_pull x0_d W_pull"
    assert read(header, name, bias="E_pull", kT=10).names == ("d", "r_end")
    with pytest.raises(ValueError, match="Pass `columns`"):
        read(header, name)
    with pytest.warns(UserWarning, match="E_metadynamics1, but the samples are not reweighted"):
        read("step d E_metadynamics1", name, columns="d")


def test_the_same_prefixes_in_a_table_of_ones_own(read):
    assert read("time x v_x E_field").dim == 3
    with pytest.warns(UserWarning, match="v_x of .* are taken for coordinates"):
        assert read("step x v_x").dim == 2


@pytest.mark.parametrize(("header", "unit"), [("Step Time(ps) x", "ps"), ("nsteps t x", None)])
def test_time_is_a_better_clock_than_steps(read, header, unit):
    samples = read(header, x=np.c_[0.05 * np.arange(200), X[:, 0]])
    assert samples.names == ("x",)
    assert samples.times[0][1] == pytest.approx(0.05)
    assert samples._time_unit == unit


def test_timescales_in_steps_are_called_so(read):
    with pytest.warns(UserWarning) as caught:
        read("step x", x=np.cumsum(X[:, 0]), covariance="estimate")
    assert any("timescales in steps" in str(each.message) for each in caught)


@pytest.mark.parametrize("reach", [213, 2000])
def test_unwrapped_degrees_with_the_period_of_radians(read, reach):
    with pytest.warns(UserWarning, match="beyond their period of 2π.*degrees"):
        read("time chi", x=reach * X[:, 0] / np.abs(X[:, 0]).max(), periodic=True)
