"""The page around the report's sections: one file, with no script and no need of a network."""

from pathlib import Path

from ...._util.atomic import atomic_write
from ...._util.markup import STYLE, Markup, join, tag
from ...._util.timescale_markup import time_phrase
from ..folder import REPORT
from . import sections
from .answer import answer, doubts
from .facts import Summary, shown_unit

_SECTIONS = {
    "Timescales": sections.timescales,
    "Checks": sections.checks,
    "Free energy": sections.free_energy,
    "States": sections.states,
    "What carries each process": sections.processes,
    "Structures": sections.structures,
    "How this was made": sections.origin,
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PAGE_STYLE = """
body { max-width: 58em; margin: 0 auto; padding: 1.5em 1em 3em; color: #1c2128; background: #fff;
  font-family: system-ui, -apple-system, "Segoe UI", Roboto, sans-serif; }
h1 { font-size: 1.7em; line-height: 1.2; margin: 0; }
h2 { font-size: 1.25em; margin: 2em 0 .6em; padding-bottom: .2em; border-bottom: 1px solid #d5d9de;
  break-after: avoid; }
a { color: #0b5cad; }
ul { padding-left: 1.2em; }
li { margin: .3em 0; }
.lead { font-size: 1.15em; }
.states { list-style: none; padding: 0; }
#doubts { margin: 1.5em 0; padding: .2em 1em; background: #f3f5f7; border-left: 4px solid #9aa4af; }
#doubts.warned { background: #fff7e6; border-color: #d98a00; }
#doubts h2 { margin: .6em 0; padding: 0; border: 0; font-size: 1.1em; }
nav { display: flex; flex-wrap: wrap; gap: .3em 1.2em; font-size: .9em; }
figure { margin: 1em 0; min-width: 0; break-inside: avoid; }
.tgedmd figure .scroll { margin: 0; }
figcaption { font-size: .9em; color: #4d5661; }
img { display: block; width: 100%; height: auto; }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22em, 100%), 1fr));
  gap: 0 1.5em; }
pre { padding: .8em; background: #f3f5f7; white-space: pre-wrap; max-height: 16em; overflow: auto; }
summary { cursor: pointer; }
@media (max-width: 30em) { table { font-size: .85em; } .tgedmd .words { max-width: 10em; } }
@media print { nav { display: none; } img { min-width: 0 !important; } pre { max-height: none; }
  body { print-color-adjust: exact; } }
"""


def write_report(folder: Path, summary: Summary, name: str) -> None:
    """Write the report of the run called `name`, whose figures and structures are in `folder`."""
    made = {title: make(summary, folder) for title, make in _SECTIONS.items()}
    anchors = {title: title.lower().replace(" ", "-") for title in made if made[title]}
    title = f"Slow processes of {name}"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name_="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", title),
        tag("style", Markup(STYLE + _PAGE_STYLE)),
    )
    body = tag(
        "body",
        tag("header", tag("h1", title), tag("p", _data(summary), class_="note")),
        tag("section", answer(summary), id="answer"),
        doubts(summary),
        tag("nav", *(tag("a", each, href=f"#{anchor}") for each, anchor in anchors.items())),
        *(tag("section", tag("h2", each), made[each], id=anchors[each]) for each in anchors),
        class_="tgedmd",
    )
    page = join([Markup("<!doctype html>\n"), tag("html", head, body, lang="en")])
    with atomic_write(folder / REPORT) as file:
        # A file's name may hold bytes that are not UTF-8.
        file.write(page.encode("utf-8", "backslashreplace"))


def _data(summary: Summary) -> str:
    d, files = len(summary["coordinates"]), len(summary.get("files", ()))
    text = f"{summary['n_samples']:,} samples of {d:,} coordinate{'s' * (d != 1)}"
    text += f" from {files:,} file{'s' * (files != 1)}" * bool(files)
    text += f", by the {summary['estimator']} estimator"
    if summary["lag_time"]:
        lag = time_phrase(summary["lag_time"], unit=shown_unit(summary), in_sentence=True)
        return f"{text} at a lag of {lag}."
    return text + f" at a lag of {summary['lag']} rows" * bool(summary["lag"]) + "."
