"""The progress of a long job: a bar where a person watches, and else plain lines for a log."""

import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 2.0  # A job shorter than this shows no bar, unless asked to.
QUIET_LOG_SECONDS = 20.0  # The same for lines, which stay, and would fill a loop over many fits.
HEARTBEAT_SECONDS = 25.0  # A log gets a line at least this often.

_current: ContextVar["Log | None"] = ContextVar("log", default=None)


def is_watched() -> bool:
    """Whether the process runs in a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def _to_stderr(line: str) -> None:
    if sys.stderr is not None:
        print(f"tgedmd: {line}", file=sys.stderr, flush=True)


class Log:
    """Within this context, `write` gets a line at each stage, and regularly while one lasts."""

    def __init__(self, write: Callable[[str], None] = _to_stderr, quiet: float = 0.0) -> None:
        self._write, self._quiet = write, quiet
        self._label, self._share, self._stopped = "starting", 0.0, threading.Event()
        self._start = self._last = time.monotonic()

    def show(self, label: str, share: float, is_stage: bool) -> None:
        is_new, now = label != self._label, time.monotonic()
        self._label, self._share = label, share
        # A solver can make hundreds of short passes, and they do not each get a line.
        is_due = is_stage or self._last == self._start or now - self._last > QUIET_SECONDS
        if is_new and is_due and now - self._start >= self._quiet:
            self._line(label)

    def _line(self, text: str) -> None:
        self._last = time.monotonic()
        minutes, seconds = divmod(int(self._last - self._start), 60)
        self._write(f"[{minutes}:{seconds:02}] {text}")

    def _beat(self) -> None:
        while not self._stopped.wait(self._last + HEARTBEAT_SECONDS - time.monotonic()):
            if time.monotonic() - self._last >= HEARTBEAT_SECONDS:
                self._line(f"still at: {self._label}" + f", {self._share:.0%}" * (self._share > 0))

    def __enter__(self) -> "Log":
        self._token, self._thread = _current.set(self), threading.Thread(target=self._beat)
        self._thread.daemon = True
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()
        _current.reset(self._token)


def log_stage(label: str) -> None:
    """Name a step in the `Log`, if there is one."""
    if log := _current.get():
        log.show(label, 0.0, True)


class Progress:
    """The progress of one call. `wanted` is True, False, or None to show it if the call is long."""

    def __init__(self, wanted: bool | None = False) -> None:
        if wanted not in (None, True, False):
            raise TypeError(f"`progress` is {wanted!r}. Pass True, False or None.")
        self._wanted, self._has_bar = wanted, wanted is not False and is_watched()
        self._from = time.monotonic() + (0 if wanted else QUIET_SECONDS)
        self._bar: Any = None
        self._log: Log | None = None
        self._own_log: Log | None = None

    def show(self, label: str, done: int, total: int) -> None:
        if self._log:
            self._log.show(label, done / max(total, 1), False)
        if not self._has_bar or time.monotonic() < self._from:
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
        if self._log:
            self._log.show(label, 0.0, True)
        self.show(label, 0, 1)

    def __enter__(self) -> "Progress":
        if self._wanted is not False and not self._has_bar:
            if _current.get() is None:
                self._own_log = Log(quiet=0 if self._wanted else QUIET_LOG_SECONDS).__enter__()
            self._log = _current.get()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._own_log:
            self._own_log.__exit__()
