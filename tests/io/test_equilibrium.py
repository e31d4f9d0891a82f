"""Umbrella windows, short runs and unknown noise, read from files."""

import os
from pathlib import Path

import numpy as np
import pytest

from tgedmd_jax._samples.fields import sample_columns
from tgedmd_jax.io import read_samples

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
CENTERS = np.linspace(-4, 4, 9)
# On V = kT·x²/2 with kT = 2, a spring of 8 gives these windows. y is not restrained.
WINDOWS = [RNG.normal([0.8 * center, 0], [0.2**0.5, 1], (600, 2)) for center in CENTERS]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def metadata():
    os.mkdir("us")
    for k, x in enumerate(WINDOWS):
        np.savetxt(f"us/w {k}.dat", np.c_[0.5 * np.arange(600), x], fmt="%.5f")

    def write(form, header=""):
        lines = (form.format(f"w {k}.dat", center) for k, center in enumerate(CENTERS))
        Path("us/meta").write_text(header + "\n".join(lines))
        return Path("us/meta")

    return write


def variance(samples, column=0):
    return np.mean(samples.weights * samples.x[:, column] ** 2)


@pytest.mark.parametrize(
    ("form", "header"),
    [
        ("{} {} 8", ""),
        ("us/{}\t{}\t8.0 # a note", "# file centre spring\n\n"),
        ('"{}",{},8', "file,centre,k\n"),
        ("{} {} 8 10", ""),
        ("{} {} 0 8 0", ""),
        ("{} {} 0 8 0 10 300", ""),
    ],
)
def test_the_forms_of_whams_table(metadata, form, header):
    samples = read_samples(umbrellas=metadata(form, header), kT=2, sigma=1)
    assert samples.names == ("x[1]", "x[2]")
    assert variance(samples) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(
    ("form", "header", "decimal"),
    [
        ("{0};{1};8.0", "file;centre;k\n", ","),
        ("{0} {1} 8.0", "", ","),
        ("{0}\t{1}\t8", "", ","),
        ('{0},"{1}","8.0"', "", ","),
        ("{0}, {1} 8", "", "."),
        ("{0},{1},8,rerun 2", "file,centre,k,note\n", "."),
        ("{0} {1} 8 rerun on 3 May", "", "."),
        ("{0},8,{1}", "Umbrellas\nFile,Force constant (kJ/mol/nm^2),Centre (nm)\n", "."),
        ("{0} 8 {1}", "# file  force constant  centre\n", "."),
        ("{0} 8 {1}", "file kappa z\n", "."),
        ("3;8;ok;{1};{0}", ";k;state;x0;path\n", ","),
        ("{1} {0} 8", "at file k\n", "."),
        ("{0},0,8,{1},0", "file,k_y,k_x,centre_x,centre_y\n", "."),
        ("{0} {1} 8", "# Each centre has k\n", "."),
        (".\\{0},{1},8,,\r", "\ufeffsep=,\r\n", "."),
    ],
)
def test_the_dialects_of_a_table_of_windows(metadata, form, header, decimal):
    expected = read_samples(umbrellas=metadata("{} {} 8"), kT=2, sigma=1).weights
    path = metadata(form, header)
    path.write_text(path.read_text().replace(".0", f"{decimal}0"))
    np.testing.assert_allclose(read_samples(umbrellas=path, kT=2, sigma=1).weights, expected)


@pytest.mark.parametrize(
    ("header", "old", "new", "message"),
    [
        ("file,centre,k\n", ".0", ",0", "commas are decimal marks too"),
        ("file,centre,k\n", "-4.0,8", "-4.0,eight", "line 2"),
        ("", "-4.0,8", ",", "line 1"),
        ("", ",8", ',"8,000"', "thousands"),
        ("file,centre,k\n", ",8", ',"8,000.5"', "line 2.*thousands"),
        ("file,k,a,b\n", ",8", ",8,1", "not clear which"),
    ],
)
def test_unclear_tables_of_windows(metadata, header, old, new, message):
    path = metadata("{},{},8", header)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_samples(umbrellas=path, kT=2, sigma=1)


def test_a_header_names_the_restrained_coordinates(metadata):
    for k, x in enumerate(WINDOWS):
        np.savetxt(f"us/w {k}.dat", x[:, ::-1], header="y x")
    for form, header in (("{} {} 8", "file x0 k\n"), ("{} {} 8 0 0", "file x0 kx y0 ky\n")):
        samples = read_samples(umbrellas=metadata(form, header), kT=2, sigma=1)
        assert variance(samples, 1) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("mean", [-5000, 8])
def test_with_a_temperature_the_series_have_energies(metadata, mean):
    for k, x in enumerate(WINDOWS):
        np.savetxt(f"us/w {k}.dat", np.c_[np.arange(600), x[:, 0], mean + 20 * x[:, 1]])
    keywords = {"umbrellas": metadata("{} {} 8 10 300"), "kT": 2, "sigma": 1}
    with pytest.warns(UserWarning, match="column 2 of each series is WHAM's potential energy"):
        samples = read_samples(**keywords)
    assert samples.names == ("x[1]",)
    assert variance(samples) == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(read_samples(columns=[1, 2], **keywords).weights, samples.weights)


def test_another_bias_in_the_windows(metadata):
    for k, x in enumerate(WINDOWS):
        np.savetxt(f"us/w {k}.dat", x, header="x metad.rbias")
    with pytest.warns(UserWarning, match="metad.rbias, but `umbrellas` undoes only"):
        assert read_samples(umbrellas=metadata("{} {} 8"), kT=2, sigma=1).names == ("x",)


def test_files_are_matched_to_windows_in_any_order(metadata):
    for k, x in enumerate(WINDOWS):
        np.save(f"w {k}.npy", x[:, ::-1])
    files = [f"w {k}.npy" for k in RNG.permutation(9)]
    keywords = {"umbrellas": metadata("{} {} 8"), "kT": 2, "sigma": 1, "restrained": 1}
    samples = read_samples(files, **keywords)
    assert variance(samples, 1) == pytest.approx(1, rel=0.1)
    np.testing.assert_allclose(read_samples(files, columns=0, **keywords).weights, samples.weights)


def test_a_periodic_variable_that_is_no_coordinate():
    lines = []
    for center in range(-180, 180, 30):
        angle = (RNG.normal(center, 15, 500) + 180) % 360 - 180
        table = np.c_[np.arange(500), RNG.normal(size=500), angle, 0 * angle]
        header = "! FIELDS time d phi r.bias\n! SET min_phi -180\n! SET max_phi 180"
        np.savetxt(f"{center}", table, header=header, comments="#")
        lines.append(f"{center} {center} {1 / 15**2}")
    Path("meta").write_text("\n".join(lines))
    for columns in ("d", None):
        samples = read_samples(umbrellas="meta", kT=1, sigma=1, columns=columns, restrained="phi")
        assert np.log(samples.weights).std() < 0.2  # The potential is flat.
    assert samples.names == ("d", "phi")


@pytest.mark.parametrize(
    ("form", "keywords", "message"),
    [
        ("old-{} {} 8", {}, r"9 window\(s\) have no file: us/old-w 0.dat"),
        ("{} {} 8", {"paths": "us/w [0-7].dat"}, "no file among those given: w 8.dat"),
        ("{} {} 8", {"paths": ["us/*.dat", "other.dat"]}, "no window for other.dat"),
        ("w {1} 8", {}, "9 times"),
        ("{} {}", {}, "line 1: .* not describe a window"),
        ("{0} {1} 8 10 {1}", {}, "temperature, varies"),
        ("{} {} 8", {"restrained": [1, 2]}, "does not fit 2 restrained"),
        ("{} {} 8", {"kT": None}, "`umbrellas` needs `kT`"),
        ("{} {} 8", {"reweight": True, "lag": 1}, "Both `umbrellas` and `reweight`"),
    ],
)
def test_mistakes_in_the_windows(metadata, form, keywords, message):
    with pytest.raises(ValueError, match=message):
        read_samples(**{"umbrellas": metadata(form), "kT": 2, "sigma": 1} | keywords)


def relaxing_runs(start, n_runs, length, step):
    """Of dX = −X dt + √2 dW, exactly."""
    x = [RNG.normal(start, 1, n_runs)]
    for _ in range(length - 1):
        x.append(np.exp(-step) * x[-1] + RNG.normal(0, (1 - np.exp(-2 * step)) ** 0.5, n_runs))
    for k, run in enumerate(np.transpose(x)):
        np.save(f"run-{k}.npy", run)
    return "run-*.npy"


def test_short_runs_get_a_warning_or_weights():
    files = relaxing_runs(1.0, 600, 21, 0.05)
    with pytest.warns(UserWarning, match="not in equilibrium.*`reweight`"):
        assert read_samples(files, covariance=2).x.mean() > 0.5
    samples = read_samples(files, covariance=2, reweight=True, lag=2, stride=2)
    assert abs(np.mean(samples.weights * samples.x[:, 0])) < 0.2
    for keywords, message in (
        ({"reweight": True}, "`reweight` needs `lag`"),
        ({"lag": 2}, "`lag` needs `reweight`"),
        ({"reweight": True, "lag": 3, "stride": 2}, "multiple of `stride`"),
        ({"reweight": True, "lag": 21}, "longest trajectory"),
    ):
        with pytest.raises(ValueError, match=message):
            read_samples(files, covariance=2, **keywords)


def test_the_noise_is_estimated_in_the_unit_of_time():
    def estimate(**keywords):
        samples = read_samples(files, covariance="estimate", stride=2, **keywords)
        return np.mean(sample_columns(samples.project(lambda x: x)).noise[0])

    files = relaxing_runs(0.0, 1, 1800, 0.01)
    assert estimate(dt=0.01) == pytest.approx(2, rel=0.2)
    with pytest.warns(UserWarning, match="timescales in rows"):
        assert estimate() == pytest.approx(0.01 * estimate(dt=0.01))
