"""The network of states and their rates, as inline SVG."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .markup import Markup, colour, tag
from .timescale_markup import percent, rounded

_RING = 150  # The states lie on a circle of this radius. Points are complex numbers.
_LEAST_SHARE = 0.05  # Of the total rate out of a state, for an arrow.
_MOST_LABELS = 16


def network_svg(
    populations: Float[np.ndarray, "n"], rates: Float[np.ndarray, "n n"], names: Sequence[str]
) -> Markup:
    """A disc for each state, and an arrow for each main rate. A rate of NaN is not resolved."""
    n = len(populations)
    main = _main_rates(rates)
    start = np.pi if n == 2 else -np.pi / 2 - np.pi / n * (n % 2 == 0)
    ring = _RING * max(1, n / 10)
    centres = ring * np.exp(1j * (start + 2 * np.pi * _seats(main) / n))
    radii = 13 + (24 if n <= 6 else 16) * np.sqrt(populations.clip(0) / populations.max())
    parts = []
    for i, j in zip(*np.nonzero(np.triu(np.isnan(rates + rates.T), 1)), strict=True):
        way = (centres[j] - centres[i]) / abs(centres[j] - centres[i])
        ends = centres[i] + way * (radii[i] + 4), centres[j] - way * (radii[j] + 4)
        hint = tag("title", f"The rates between {i} and {j} are not resolved.")
        parts.append(_line(f"M{_xy(ends[0])} L{_xy(ends[1])}", 1.5, "#888", hint, dashes="5 5"))
        if n == 2:
            parts.append(_text(-14j, "not resolved"))
    parts += _arrows(centres, radii, np.where(main, rates, 0))
    for i, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
        hint = tag("title", f"State {i}" + f": {names[i]}" * bool(names[i]))
        where = {"cx": f"{centre.real:.1f}", "cy": f"{centre.imag:.1f}", "r": f"{radius:.1f}"}
        parts.append(tag("circle", hint, **where, fill=colour(i)))
        parts.append(_text(centre, str(i), fill="white", font_weight=700, font_size=17))
        outwards = 1j if n == 2 else centre / ring
        gap = radius + 12 + 15 * abs(outwards.real)
        parts.append(_text(centre + outwards * gap, percent(populations[i])))
    low, high = (centres.imag - radii).min() - 28, (centres.imag + radii).max() + 28
    reach = (np.abs(centres.real) + radii).max() + (10 if n == 2 else 58)
    box = f"{-reach:.0f} {low:.0f} {2 * reach:.0f} {high - low:.0f}"
    about = f"The network of {n} states"
    return tag("svg", *parts, viewBox=box, role="img", aria_label=about, font_size=14)


def _main_rates(rates: Float[np.ndarray, "n n"]) -> Bool[np.ndarray, "n n"]:
    """The main ways out of each state, and the ways back, so that a rare state has a way in."""
    out = np.nan_to_num(rates).clip(0) * ~np.eye(len(rates), dtype=bool)
    places = (-out).argsort(axis=1, kind="stable").argsort(axis=1)
    main = (out > _LEAST_SHARE * out.sum(axis=1, keepdims=True)) & (
        places < (3 if len(out) <= 6 else 2)
    )
    return (main | main.T) & (out > 0)


def _seats(joined: Bool[np.ndarray, "n n"]) -> Int[np.ndarray, "n"]:
    """Each state's place on the ring. Two states swap places while that shortens the arrows."""
    n = len(joined)

    def length(seats: np.ndarray) -> int:
        steps = np.abs(seats[:, None] - seats)
        return int(np.minimum(steps, n - steps)[joined].sum())

    seats, is_shorter = np.arange(n), True
    while is_shorter:
        is_shorter = False
        for i, j in itertools.combinations(range(1, n), 2):
            swapped = seats.copy()
            swapped[[i, j]] = seats[[j, i]]
            if length(swapped) < length(seats):
                seats, is_shorter = swapped, True
    return seats


def _arrows(
    centres: Complex[np.ndarray, "n"],
    radii: Float[np.ndarray, "n"],
    rates: Float[np.ndarray, "n n"],
) -> list[Markup]:
    """An arrow for each positive rate, and after them their labels, which lie on top."""
    pairs, sizes = np.argwhere(rates > 0).tolist(), np.log(rates[rates > 0])
    curves = [_curve(centres[pair], radii[pair]) for pair in pairs]
    arrows, labels, taken = [], [], list(centres)
    for k, (i, j) in enumerate(pairs):
        width = 1.3 + 3.7 * (sizes[k] - sizes.min()) / max(np.ptp(sizes), 2.0)
        text = rounded(float(rates[i, j]))
        arrows.append(_arrow(curves[k], width, colour(i), f"{i} → {j}: {text}"))
        if len(pairs) <= _MOST_LABELS:
            taken.append(_free_place(curves[k], curves[:k] + curves[k + 1 :], taken))
            labels.append(_label(taken[-1], text, colour(i)))
    return arrows + labels


def _curve(centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The three points of a quadratic curve between two discs, which bends to its left."""
    middle = centres.mean() - 0.15j * (centres[1] - centres[0])
    ends = centres + (radii + 3) * (middle - centres) / np.abs(middle - centres)
    return np.array([ends[0], middle, ends[1]])


def _arrow(curve: np.ndarray, width: float, paint: str, hint: str) -> Markup:
    start, middle, tip = curve
    way, head = (tip - middle) / abs(tip - middle), 7 + 1.5 * width
    base = tip - way * head
    corners = " ".join(map(_xy, [tip, base + 0.45j * way * head, base - 0.45j * way * head]))
    shaft = _line(f"M{_xy(start)} Q{_xy(middle)} {_xy(base + way)}", width, paint)
    return tag("g", tag("title", hint), shaft, tag("polygon", points=corners, fill=paint))


def _points(curve: np.ndarray, t: np.ndarray) -> np.ndarray:
    return (1 - t) ** 2 * curve[0] + 2 * t * (1 - t) * curve[1] + t**2 * curve[2]


def _free_place(curve: np.ndarray, others: list[np.ndarray], taken: list[complex]) -> complex:
    """The place on a curve that is clearest of discs and labels, and then of the other curves."""
    places = _points(curve, 0.5 + 0.05 * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -5, -6]))

    def room(points: np.ndarray) -> np.ndarray:
        steps = places[:, None] - points  # A label is about twice as wide as it is high.
        return np.hypot(np.real(steps) / 2, np.imag(steps)).min(axis=1, initial=np.inf)

    crossed = np.ravel([_points(each, np.linspace(0, 1, 30)) for each in others])
    return places[np.argmax(3 * room(np.array(taken)).clip(max=28) + room(crossed).clip(max=14))]


def _label(place: complex, text: str, paint: str) -> Markup:
    width = 8 + 7.5 * len(text)
    corner = {"x": f"{place.real - width / 2:.1f}", "y": f"{place.imag - 9:.1f}"}
    plate = tag("rect", **corner, width=width, height=18, rx=9, fill="white", stroke=paint)
    return tag("g", plate, _text(place, text, fill="#1c2128", font_size=13))


def _line(path: str, width: float, paint: str, *hint: Markup, dashes: str | None = None) -> Markup:
    style = {"stroke": paint, "stroke_width": f"{width:.1f}", "stroke_dasharray": dashes}
    return tag("path", *hint, d=path, fill="none", **style)


def _text(place: complex, text: str, fill: str = "currentColor", **style: object) -> Markup:
    where = {"x": f"{place.real:.1f}", "y": f"{place.imag:.1f}", "dy": ".35em"}
    return tag("text", text, **where, text_anchor="middle", fill=fill, **style)


def _xy(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"
