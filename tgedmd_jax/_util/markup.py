"""Pieces of HTML for the report and for notebooks. A string stays text unless it is `Markup`."""

import html
from collections.abc import Iterable, Sequence

# Matplotlib's default cycle, so that a state has the same colour here as in the figures.
_COLOURS = "1f77b4 ff7f0e 2ca02c d62728 9467bd 8c564b e377c2 7f7f7f bcbd22 17becf"

# These rules take their colours from the text around them, so they suit a dark notebook too.
STYLE = """
.tgedmd { line-height: 1.5; overflow-wrap: anywhere; }
.tgedmd .scroll { overflow-x: auto; margin: 1em 0; }
.tgedmd table { border-collapse: collapse; margin: 0; color: inherit;
  font-variant-numeric: tabular-nums; }
.tgedmd th, .tgedmd td { padding: .35em .7em; text-align: left; vertical-align: top;
  white-space: nowrap; border-bottom: 1px solid #8884; }
.tgedmd thead th { border-bottom: 2px solid #8888; vertical-align: bottom; }
.tgedmd .words { display: block; white-space: normal; width: max-content; max-width: 22em; }
.tgedmd .range { display: block; font-size: .85em; opacity: .75; }
.tgedmd .open { font-style: italic; }
.tgedmd .note { font-size: .9em; opacity: .8; }
.tgedmd .caption { font-weight: 600; margin: 1.4em 0 -.7em; }
.tgedmd .dot { display: inline-block; width: .75em; height: .75em; margin-right: .4em;
  border-radius: 50%; }
.tgedmd svg { display: block; width: 100%; max-width: 32em; height: auto; margin: 1em 0 0; }
"""


class Markup(str):
    """A string that is HTML already, and so is not escaped again."""


def join(parts: Iterable[object]) -> Markup:
    """Put parts one after the other. Text is escaped, and None is left out."""
    kept = (part for part in parts if part is not None)
    return Markup("".join(p if isinstance(p, Markup) else html.escape(str(p)) for p in kept))


def tag(name: str, *parts: object, **attributes: object) -> Markup:
    """An element. Write the attribute `class` as `class_`, and `font-size` as `font_size`."""
    settings = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("img", "meta") else f"{join(parts)}</{name}>"
    return Markup(f"<{name}{settings}>{end}")


def html_table(caption: str | None, head: Sequence[object], rows: Iterable[Sequence]) -> Markup:
    """A table whose rows each begin with their name. It scrolls sideways if it is too wide."""
    top = tag("thead", tag("tr", *(tag("th", cell, scope="col") for cell in head)))
    lines = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    table = tag("table", top, tag("tbody", *lines), aria_label=caption)
    title = tag("p", caption, class_="caption") if caption else None
    return join([title, tag("div", table, class_="scroll", tabindex=0)])


def words(text: str) -> Markup:
    """The content of a table's cell that may take several lines."""
    return tag("span", text, class_="words")


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def bullets(items: Iterable[object]) -> Markup:
    return tag("ul", *(tag("li", item) for item in items))


def colour(state: int) -> str:
    return f"#{_COLOURS.split()[state % 10]}"


def for_notebook(*parts: object) -> str:
    """A notebook's output. The classes keep it from typesetting a name that has dollar signs."""
    style = tag("style", Markup(STYLE))
    return str(tag("div", style, *parts, class_="tgedmd tex2jax_ignore mathjax_ignore"))
