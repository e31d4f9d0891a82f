"""The sections of the report below the answer. One with nothing to show is None."""

import base64
import struct
import urllib.parse
from pathlib import Path

import numpy as np

from ...._util.markup import Markup, bullets, html_table, join, note, tag, words
from ...._util.state_markup import state_name, states_markup
from ...._util.timescale_markup import rounded, time_cell, time_phrase, timescale_table
from .answer import carriers
from .facts import Summary, model_timescales, shown_timescales, shown_unit, state_facts

_PIXELS_PER_EM = 24  # A figure's text is then about as large as the page's.


def timescales(summary: Summary, folder: Path) -> Markup:
    more: dict[str, list] = {}
    own = model_timescales(summary)
    if calibration := summary["calibration"]:
        more["in model time"] = [time_cell(*each, unit=None) for each in own.T]
        lagged = zip(calibration["lagged_timescales"], own[2], strict=True)
        more["from the runs at the lag"] = [
            "–" if each is None or np.isinf(upper) else time_phrase(each, calibration["unit"])
            for each, upper in lagged
        ]
    if not summary["reversible"]:
        frequencies = zip(summary["eigenvalues_imag"][1:], own[2], strict=True)
        more["frequency, in model time"] = [
            "not resolved" if each is None or np.isinf(upper) else rounded(abs(each))
            for each, upper in frequencies
        ]
    if summary["crossings"] is not None:
        more["crossings"] = summary["crossings"]
    if named := carriers(summary):
        more["carried by"] = list(map(words, named))
    caption = "Timescales" + " with 95% intervals" * bool(summary["intervals"])
    table = timescale_table(caption, shown_timescales(summary), shown_unit(summary), more)
    about = "A timescale is the time in which its process relaxes by a factor of e."
    if calibration:
        about += " If one factor fits, each is near the one that the runs give at the lag."
    if summary["crossings"] is not None:
        about += " Crossings count how often the runs pass between the two sides of a process."
    ranks = ", and the rank of the tensor train after each mode" * (summary["resolved"] is None)
    figure = _figure(folder, "timescales", f"The slowest timescales{ranks}.")
    return join([table, note(about), figure])


def checks(summary: Summary, folder: Path) -> Markup:
    lines = []
    if summary["resolved"] is not None:
        count, total = sum(summary["resolved"]), len(summary["resolved"])
        lines.append(
            f"The basis was chosen on held-out samples. The samples resolve {count} of {total} "
            f"timescale{'s' * (total != 1)}."
        )
    if test := summary["chapman_kolmogorov"]:
        verdict = tag("strong", "passed" if test["passed"] else "failed")
        does = "predicts" if test["passed"] else "does not predict"
        rest = f": the model {does} how long the states last."
        lines.append(join(["The Chapman–Kolmogorov test ", verdict, rest]))
    if sweeps := summary["sweeps"]:
        lines.append(f"The sweeps {'converged' if sweeps['converged'] else 'did not converge'}.")
    if calibration := summary["calibration"]:
        lag = time_phrase(calibration["lag_time"], unit=calibration["unit"], in_sentence=True)
        factor = time_phrase(calibration["factor"], unit=calibration["unit"], in_sentence=True)
        lines.append(f"At a lag of {lag}, one unit of model time is calibrated as {factor}.")
    if summary["estimator"] != "time-lagged":
        lines.append(
            "Implied timescales and the Chapman–Kolmogorov test were not computed. They belong to "
            "the time-lagged estimator."
        )
    captions = {
        "implied_timescales": "Implied timescales. Each curve should be level from the model's "
        "lag on. In the grey region a timescale is shorter than the lag, and is not reliable.",
        "chapman_kolmogorov": "The Chapman–Kolmogorov test. Each predicted line should stay "
        "within the error bars of the observed dots.",
        "learning": "The training of the basis. The held-out curve should follow the other.",
    }
    figures = join(_figure(folder, name, caption) for name, caption in captions.items())
    return join([bullets(lines) if lines else None, tag("div", figures, class_="pair")])


def free_energy(summary: Summary, folder: Path) -> Markup | None:
    caption = (
        "The free energy in kT, from a histogram of the weighted samples. Where it is blank, "
        "there are no samples."
    )
    return _figure(folder, "free_energy", caption)


def states(summary: Summary, folder: Path) -> Markup | None:
    if (facts := state_facts(summary)) is None:
        return None
    caption = "The states, over the coordinates that separate them best."
    return join([_figure(folder, "states", caption), states_markup(facts)])


def processes(summary: Summary, folder: Path) -> Markup | None:
    captions = {
        "importance": "Each coordinate's share in each process, in percent.",
        "eigenfunctions": "The slowest eigenfunctions. A process moves probability between the "
        "regions where its eigenfunction has opposite signs.",
    }
    return join(_figure(folder, name, caption) for name, caption in captions.items()) or None


def structures(summary: Summary, folder: Path) -> Markup | None:
    described = summary["states"]["descriptions"] if summary["states"] else ()
    rows = [
        (state_name(i), _link(f"state-{i}.pdb"), words(description))
        for i, description in enumerate(described)
        if (folder / f"state-{i}.pdb").is_file()
    ]
    table = html_table(None, ["state", "a typical frame", "description"], rows)
    about = note("The links work while this page lies in the run's folder.")
    return join([table, about]) if rows else None


def origin(summary: Summary, folder: Path) -> Markup:
    chosen, versions = summary["chosen"], summary["versions"]
    facts = {
        "Basis": chosen.get("basis"),
        "Solver": chosen.get("solver"),
        "Precision": summary["settings"]["precision"],
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    files = [f"{each['name']} ({each['n_samples']:,} samples)" for each in summary.get("files", ())]
    lists = {"Input files": files, "Coordinates": summary["coordinates"]}
    command = summary.get("command")
    return join(
        [
            tag("pre", command) if command else tag("p", "It was written by tg.io.write_run."),
            bullets(f"{name}: {text}" for name, text in facts.items() if text),
            *(
                tag("details", tag("summary", f"{name} ({len(items):,})"), bullets(items))
                for name, items in lists.items()
                if items
            ),
            tag("p", "All numbers are in ", _link("summary.json"), "."),
        ]
    )


def _link(name: str) -> Markup:
    return tag("a", name, href=urllib.parse.quote(name))


def _figure(folder: Path, name: str, caption: str) -> Markup | None:
    """The run's PNG of this name, embedded. One with several panels scrolls on a narrow screen."""
    if not (path := folder / f"{name}.png").is_file():
        return None
    data = path.read_bytes()
    width, height = struct.unpack(">II", data[16:24])
    image = tag(
        "img",
        src=f"data:image/png;base64,{base64.b64encode(data).decode()}",
        alt=caption.partition(". ")[0],
        width=width,
        height=height,
        style=f"max-width:{width / _PIXELS_PER_EM * 1.15:.0f}em"
        + f";min-width:{width / _PIXELS_PER_EM * 0.7:.0f}em" * (width > 2 * height),
    )
    return tag("figure", tag("div", image, class_="scroll"), tag("figcaption", caption))
