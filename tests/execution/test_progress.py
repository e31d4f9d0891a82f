"""Where there is no terminal, a job's progress goes to its log as plain lines."""

import re
import threading

import numpy as np

import tgedmd_jax as tg
from tgedmd_jax._execution import progress


def test_a_log_gets_each_stage_and_a_line_while_one_lasts(monkeypatch):
    monkeypatch.setattr(progress, "HEARTBEAT_SECONDS", 0.05)
    lines, heard = [], threading.Event()

    def write(line):
        lines.append(line)
        if "still at: sums, 25%" in line:
            heard.set()

    with progress.Log(write), progress.Progress(None) as bar:
        bar.stage("reading")
        bar.stage("sums")
        bar.show("sums", 1, 4)
        assert heard.wait(30)
    assert [line.split(maxsplit=1)[1] for line in lines if "still" not in line] == [
        "reading",
        "sums",
    ]


def test_a_fit_prints_plain_lines_only_if_it_is_long_or_asked_to(capsys, quick_compilation):
    samples = tg.Samples(np.random.default_rng(0).normal(size=500), covariance=2)
    basis = tg.TensorBasis([tg.Monomials(2)])
    tg.fit(basis, samples, tg.GlobalSVD(), progress=True)
    lines = capsys.readouterr().err.split("\n")[:-1]
    assert lines and all(re.fullmatch(r"tgedmd: \[\d+:\d\d\] [^\r]+", line) for line in lines)
    tg.fit(basis, samples, tg.GlobalSVD())
    assert not capsys.readouterr().err
