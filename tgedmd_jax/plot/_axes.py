"""What all plots share. Matplotlib is imported only once something is drawn."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any


def axes(ax: "Axes | None") -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=(5, 3.8), layout="constrained")[1]
    if not hasattr(ax, "set_xlabel"):
        raise TypeError(
            f"`ax` is a {type(ax).__name__}. Pass one Matplotlib Axes, or leave it out."
        )
    return ax


def keep_literal(text: Any) -> Any:
    """Keep a Text that holds a user's words from being read as mathematics or as TeX."""
    text.set(parse_math=False, usetex=False)
    return text


def name_axes(ax: Axes, across: str, up: str) -> None:
    keep_literal(ax.set_xlabel(across))
    keep_literal(ax.set_ylabel(up))


def label_list(labels: Sequence[str], count: int, what: str) -> tuple[str, ...]:
    names = tuple(map(str, [labels] if isinstance(labels, str) else labels))
    if len(names) != count:
        raise ValueError(f"`labels` has {len(names)} entries. Pass {count}, one for each {what}.")
    return names


def shorten(name: str, longest: int) -> str:
    """Shorten a long name by cutting its middle, since names often differ only at one end."""
    half = longest // 2
    return name if len(name) <= longest else f"{name[: half - 1]}…{name[-half:]}"


def count_along_x(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def ticks_in_degrees(ax: Axes, periods: Sequence[float | None]) -> None:
    """Label each axis whose period is 2π in degrees. Its data stay in radians."""
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    for axis, period in zip((ax.xaxis, ax.yaxis), periods, strict=False):
        if period and math.isclose(period, 2 * math.pi, rel_tol=1e-4):
            low, high = axis.get_data_interval()
            step = next((s for s in (1, 5, 10, 30, 60) if math.degrees(high - low) < 5.5 * s), 90)
            axis.set_major_locator(MultipleLocator(math.radians(step)))
            axis.set_major_formatter(
                FuncFormatter(lambda x, _: f"{round(math.degrees(x))}°".replace("-", "−"))
            )


def legend(ax: Axes, **options: Any) -> None:
    for text in ax.legend(fontsize="small", **options).get_texts():
        keep_literal(text)


def require(name: str, value: Any, kind: Any, maker: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` is a {type(value).__name__}. Pass the result of {maker}.")


def log_axis(ax: Axes, which: str = "y") -> None:
    from matplotlib.ticker import LogFormatter

    class Plain(LogFormatter):
        """Label the ticks that Matplotlib would, as 0.6 and not as 6×10⁻¹."""

        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and f"{x:g}"

    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    set_scale("log", nonpositive="mask")
    axis.set_major_formatter(Plain())
    axis.set_minor_formatter(Plain(minor_thresholds=(2, 0.5) if which == "y" else (1, 0.4)))
