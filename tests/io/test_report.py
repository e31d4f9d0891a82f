"""`report.html` and the notebook's tables: what they say, and how a browser lays them out."""

import copy
import html
import json
import os
import re
import shlex
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._cli.main import _parser, main
from tgedmd_jax.io._run import write
from tgedmd_jax.io._run.report.page import write_report

COLUMN = r"</svg><script>q</script>$\frac$&lt;" + "w" * 60
FILE = "<img src=x onerror=alert(1)> '$a$' #1.csv"


def text_of(page):
    return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL))


def says(page, *phrases):
    text = " ".join(text_of(page).split())
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The command's folder for jumps among three levels, with names that look like markup."""
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    levels = np.cumsum(rng.choice([-1, 0, 1], 6000, p=[0.01, 0.98, 0.01])) % 3
    x = np.c_[levels + rng.normal(0, 0.1, 6000), rng.normal(size=6000)]
    np.savetxt(folder / FILE, x, delimiter=",", header=f"{COLUMN},y", comments="")
    basis = "tg.TensorBasis([tg.SoftBins([0.5, 1.5], 0.05), tg.Monomials(0)])"
    (folder / "b.py").write_text(f"import tgedmd_jax as tg\nbasis = {basis}")
    flags = "--lagged --lag 2 --n-eigen 3 --states 3 --tol 1e-6 --no-cache"
    paths = ["--basis", f"{folder}/b.py:basis", "--out", str(folder / "<i>run")]
    assert main(argv := ["fit", str(folder / FILE), *flags.split(), *paths]) == 0
    found = tg.io.read_run(folder / "<i>run")
    parse = _parser().parse_args
    assert parse(shlex.split(found.summary["command"])[1:]) == parse(argv)
    return found


def rewritten(folder, summary):
    write_report(folder, summary, "run")
    return (folder / "report.html").read_text("utf-8")


def test_the_report_is_one_file_with_every_section(run):
    page = (run.folder / "report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == [
        *("What may be wrong", "Timescales", "Checks", "Free energy", "States"),
        *("What carries each process", "How this was made"),
    ]
    assert page.count('src="data:image/png') == page.count("<img") == 6
    assert "<script" not in page and "<i>" not in page and "http:" not in page
    says(page, COLUMN, FILE, "rows", "Rates per row", "Chapman–Kolmogorov test passed", "Pathways")


def test_an_unresolved_time_is_only_a_bound(run, tmp_path):
    summary = copy.deepcopy(run.summary) | {"unit": "ps", "resolved": [False, True]}
    summary["timescales"][0], summary["intervals"]["lower"][0] = 777e3, 4200
    summary["intervals"]["upper"][0] = None
    states = summary["states"]
    states["rates"][0][1] = states["rates"][1][0] = states["passage_times"][0][1] = None
    states["lifetimes"][0] = states["intervals"]["lifetimes"]["upper"][0] = None
    states["intervals"]["passage_times"]["upper"][0][1] = None
    states["intervals"]["lifetimes"]["lower"][0] = 5100
    page = rewritten(tmp_path, summary)
    says(page, "timescale is at least 4.2 ns", "lasts at least 5.1 ns", "t1 is not resolved")
    says(page, "No pathways are shown", "may only reflect where the runs began")
    assert "777 ns" not in page and "stroke-dasharray" in page
    assert not re.search(r"\b(nan|inf|None)\b", text_of(page))


def test_calibrated_times_model_times_and_structures(run, tmp_path):
    summary = run.summary | {"unit": "model time", "lag": None, "timescales": [3.0, 2.0]}
    (tmp_path / "state-1.pdb").touch()
    page = rewritten(tmp_path, summary)
    says(page, "3 (in model time)", "Rates per unit of model time")
    assert re.findall('href="([^"]*pdb)"', page) == ["state-1.pdb"]
    calibration = {"factor": 2e3, "timescales": [6e3, None], "lag_time": 10, "unit": "ps"}
    calibration["lagged_timescales"] = [5.5e3, None]
    bare = {"calibration": calibration, "states": None, "intervals": None}
    page = rewritten(tmp_path, summary | bare)
    says(page, "timescale of 6 ns", "second slowest is not resolved", "have no intervals")
    assert "4 ns" not in page and "<svg" not in page


def test_a_notebook_shows_the_states_of_the_report(run):
    x = np.loadtxt(run.summary["files"][0]["name"], delimiter=",", skiprows=1)
    shown = tg.pcca(run.model, tg.Samples(x, names=[COLUMN, "y"]), 3)._repr_html_()
    network = re.search("<svg.*</svg>", shown)[0]
    assert network in (run.folder / "report.html").read_text("utf-8") and "<script" not in shown
    says(shown, "Mean first-passage times, in rows", "Pathways")


def test_a_failed_report_does_not_cost_the_fit(run, tmp_path, monkeypatch):
    folder = Path(shutil.copytree(run.folder, tmp_path / "run"))
    monkeypatch.setattr(write, "write_report", lambda *_: 1 / 0)
    monkeypatch.setattr(write, "write_figures", lambda *_: None)
    x = np.loadtxt(run.summary["files"][0]["name"], delimiter=",", skiprows=1)
    with warnings.catch_warnings(action="error"), pytest.raises(tg.FitWarning, match="no report"):
        tg.io.write_run(folder, run.model, tg.Samples(x), n_states=3, overwrite=True)
    assert "There is no report.html" in tg.io.read_run(folder).summary["warnings"][-1]
    assert not (folder / "report.html").exists() and not (folder / "free_energy.png").exists()


# The report may run no script, so a page around it measures it in frames of each width.
_MEASURE = """<iframe src="report.html" width=380></iframe><iframe src="report.html" width=1280>
</iframe><script>onload = () => { document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => ({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth > 0 && image.width > 280),
    network: page.querySelector("svg").getBoundingClientRect().width,
    injected: page.querySelectorAll("script, i, [onerror]").length,
    text: page.body.textContent,
  })))}</script>"""


def test_in_a_browser_wide_and_narrow(run, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH.")
    shutil.copy(run.folder / "report.html", tmp_path)
    (tmp_path / "frames.html").write_text(_MEASURE)
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom
        --disable-background-networking --disable-component-update --allow-file-access-from-files"""
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    places = [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frames.html").as_uri()]
    command = [browser, *flags.split(), *as_root, *places]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    narrow, wide = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    for found in (narrow, wide):
        assert found["overflow"] == found["injected"] == 0 and found["images"] == [True] * 6
        assert COLUMN in found["text"] and FILE in found["text"]
    assert 280 < narrow["network"] < 380 < wide["network"]
