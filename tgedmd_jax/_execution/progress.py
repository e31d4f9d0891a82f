"""The progress bar of a long job."""

import sys
import time
from typing import Any

QUIET_SECONDS = 2.0  # A job shorter than this shows nothing, unless asked to.


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


class Progress:
    """A progress bar. `wanted` is True, False, or None to show it in terminals and notebooks."""

    def __init__(self, wanted: bool | None = False) -> None:
        if wanted not in (None, True, False):
            raise TypeError(f"`progress` is {wanted!r}. Pass True, False or None.")
        self._shown = _is_watched() if wanted is None else wanted
        self._from = time.monotonic() + (0 if wanted else QUIET_SECONDS)
        self._bar: Any = None

    def show(self, label: str, done: int, total: int) -> None:
        if not self._shown or time.monotonic() < self._from:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(total=total, desc=label, leave=False, bar_format=layout)
        elif label != self._bar.desc:
            self._bar.set_description_str(label, refresh=False)
            self._bar.reset(total)
        self._bar.update(done - self._bar.n)

    def stage(self, label: str) -> None:
        """Name a step whose length is not known."""
        self.show(label, 0, 1)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
