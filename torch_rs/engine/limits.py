"""The limits of a call, and its progress bar."""

import math
import sys
import time
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Self

from torch_rs.errors import BudgetError, Fault

_BAR_DELAY = 2.0  # seconds


@dataclass(frozen=True)
class Limits:
    max_rejections: int = 10**8
    max_seconds: float | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if not self.max_rejections >= 1:
            raise ValueError(f"max_rejections must be at least 1, not {self.max_rejections}.")
        if self.max_seconds is not None and not self.max_seconds >= 0:
            raise ValueError(f"max_seconds must be None or at least 0, not {self.max_seconds}.")


class Watch:
    """Holds one call to its limits. Inside its context, `poll` reaches it from any depth."""

    def __init__(self, limits: Limits, total: int) -> None:
        self.limits, self.total = limits, total
        self.finished = self.proposed = 0
        self.rejections = 0  # in a row
        self._remedy = "The time went into the setup."  # or else the last stage's
        self._start = time.monotonic()
        self._bar: Any = None
        self._bar_delay = {True: 0.0, False: math.inf, None: _BAR_DELAY}[limits.progress]

    def __enter__(self) -> Self:
        self._token = _active.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)
        if self.limits.progress or self._bar is not None:
            self._show()
            self._bar.close()

    def count(self, proposed: int, finished: int, remedy: str) -> None:
        """Note a chunk's outcome, and stop the call if it is over a limit with draws to go."""
        self.finished, self.proposed = self.finished + finished, self.proposed + proposed
        self.rejections = 0 if finished else self.rejections + proposed
        self._remedy = remedy
        if self.rejections >= self.limits.max_rejections:
            raise Fault(BudgetError, f"accepted none of {self.rejections:,} proposals", remedy)
        if self.finished < self.total:
            self.poll()

    def poll(self) -> None:
        elapsed = time.monotonic() - self._start
        if self.limits.max_seconds is not None and elapsed > self.limits.max_seconds:
            raise self._too_slow()
        if elapsed >= self._bar_delay:
            if self.limits.progress or _has_viewer():
                self._show()
            else:
                self._bar_delay = math.inf

    def _too_slow(self) -> Fault:
        cause = f"did not finish in {self.limits.max_seconds:g} s"
        if self.finished:
            cause += f", at an acceptance rate of {self.finished / self.proposed:.2g}"
            return Fault(BudgetError, cause, "Raise max_seconds, or ask for fewer draws.")
        if self.proposed:
            cause += f", with an acceptance rate of 0 in {self.proposed:,} proposals"
        return Fault(BudgetError, cause, f"{self._remedy} Raise max_seconds to wait longer.")

    def _show(self) -> None:
        if self._bar is None:
            from tqdm import tqdm
            from tqdm.notebook import tqdm as widget

            make = widget if {"ipykernel", "ipywidgets"} <= sys.modules.keys() else tqdm
            self._bar = make(total=self.total, unit=" draws", unit_scale=True, miniters=0)
        self._bar.update(self.finished - self._bar.n)


_active: ContextVar[Watch | None] = ContextVar("watch", default=None)
outermost_call: ContextVar[object | None] = ContextVar("call", default=None)
current_call = outermost_call.get  # stands for the public call that is under way, if any


def inner_watch(total: int) -> Watch:
    """For a loop inside the current call, whose limits it shares, but not its progress bar."""
    outer = _active.get()
    watch = Watch(replace(current_limits(), progress=False), total)
    watch._start = outer._start if outer else watch._start
    return watch


def current_limits() -> Limits:
    watch = _active.get()
    return watch.limits if watch else Limits()


def poll() -> None:
    """Let the current call's time limit strike. Long setup and long proposals call this."""
    watch = _active.get()
    if watch is not None:
        watch.poll()


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
