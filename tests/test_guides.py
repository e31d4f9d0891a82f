"""The guides' Python blocks run, their commands parse, and what they claim comes out."""

import re
import shlex
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._cli.main import _parser

DOCS = Path(__file__).parents[1] / "docs"
PYTHON = re.compile(r"(<!-- not run.*? -->\n)?```python\n(.*?)```", re.DOTALL)
EXACT = 4.135  # The double well's timescale, as the guides state it.


def run_page(page, names, folder):
    """The variables after the page's blocks, and the `FitWarning`s that they raised."""
    matplotlib.use("Agg")
    names, text = dict(names), (DOCS / page).read_text(encoding="utf-8")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tg.FitWarning)
        patch.chdir(folder)
        for block in PYTHON.finditer(text):
            code = compile("\n" * text.count("\n", 0, block.start(2)) + block[2], page, "exec")
            if not block[1]:
                exec(code, names)
    plt.close("all")
    return names, [str(each.message) for each in caught if each.category is tg.FitWarning]


@pytest.fixture(scope="module")
def first(tmp_path_factory, quick_compilation):
    names, messages = run_page("first-result.md", {}, tmp_path_factory.mktemp("guide"))
    assert not messages
    return names


def test_first_result(first):
    assert -1 / first["system"].exact_eigenvalues(2)[1] == pytest.approx(EXACT, abs=5e-4)
    assert first["estimate"].lower[0] < EXACT < first["estimate"].upper[0] < 1.3 * EXACT
    np.testing.assert_allclose(first["states"].populations, 0.5, atol=0.06)


def test_your_data(first, tmp_path):
    names, messages = run_page("your-data.md", first, tmp_path)
    assert not messages and names["angles"].periods == (360, None)
    linear = tg.TensorBasis([tg.Monomials(1)] * 2)
    found = tg.fit(linear, names["spiral"], tg.GlobalSVD()).eigenvalues
    assert np.abs(np.asarray(found) - (-1 + 2j)).min() < 1e-8


def test_trust(first, tmp_path):
    names, messages = run_page("trust.md", first, tmp_path)
    assert names["bounded"].upper[0] == np.inf and 0 < names["bounded"].lower[0] < 1.24e5
    assert messages and all("not resolved" in message for message in messages)


def test_analysis(first, tmp_path):
    names, messages = run_page("analysis.md", first, tmp_path)
    assert not messages
    assert names["calibration"].factor == pytest.approx(1, abs=0.2)
    assert names["q"](np.zeros(2)) == pytest.approx(0.5, abs=0.1)
    assert names["tau"].mean == pytest.approx(2 * EXACT, rel=0.2)


def test_time_lagged(tmp_path, quick_compilation):
    names, messages = run_page("time-lagged.md", {}, tmp_path)
    assert not messages and names["test"].passed
    assert names["estimate"].lower[0] < EXACT < names["estimate"].upper[0] < 1.3 * EXACT


def test_systems(tmp_path):
    names, _ = run_page("systems.md", {}, tmp_path)
    assert names["model"].timescales[0] == pytest.approx(2.3, rel=0.2)


@pytest.mark.parametrize("page", ["first-result.md", "your-data.md", "data.md", "time-lagged.md"])
def test_commands_parse(page):
    text = (DOCS / page).read_text(encoding="utf-8").replace("\\\n", "")
    commands = re.findall(r"^tgedmd (fit .*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        assert _parser().parse_args(shlex.split(command)).out
