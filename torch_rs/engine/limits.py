"""The limits of a call, and its progress bar."""

import copy
import math
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Self

from torch_rs.errors import BudgetError, Fault

_BAR_DELAY = 2.0  # seconds
_PATIENCE = 12.0  # seconds without a sign of a draw, after which the default limits end a call
_FAIR_TRIAL = 10_000  # rejections, before which they do not
DEFAULT_REJECTIONS = 10**8


@dataclass(frozen=True)
class Limits:
    max_rejections: int = DEFAULT_REJECTIONS
    max_seconds: float | None = None
    progress: bool | None = None
    are_default: bool = True  # a user who asks for the default's number still means it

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
        self._expected = 0.0  # the sum of those rejections' acceptance probabilities
        self._doubt: Fault | None = None  # raised if the default limits' patience runs out
        self._start = self._now = self._last_draw = time.monotonic()
        self._stop: threading.Event | None = None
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

    def count(self, proposed: int, finished: int, remedy: str, expected: float = 0.0) -> None:
        """Note a chunk's outcome, and stop the call if it is over a limit with draws to go.

        `expected` is the mean number of draws of a chunk that had none, as far as it is known.
        """
        self.finished, self.proposed = self.finished + finished, self.proposed + proposed
        self.rejections = 0 if finished else self.rejections + proposed
        self._expected = 0.0 if finished else self._expected + expected
        self._remedy = remedy

        def fault() -> Fault:
            return Fault(BudgetError, f"accepted none of {self.rejections:,} proposals", remedy)

        if self.rejections >= self.limits.max_rejections:
            raise fault()
        if finished:
            self._doubt = None
        elif self.rejections >= _FAIR_TRIAL and self._expected < math.inf:
            in_reach = self._expected * self.limits.max_rejections >= self.rejections
            self._doubt = None if in_reach else fault()
        if self.finished < self.total:
            self.poll()
        self._last_draw = self._now if finished else self._last_draw

    def poll(self) -> None:
        if self._stop is not None and self._stop.is_set():
            raise CancelledError
        self._now = time.monotonic()
        elapsed = self._now - self._start
        if self.limits.max_seconds is not None and elapsed > self.limits.max_seconds:
            raise self._too_slow()
        if self._doubt and self.limits.are_default and self._now - self._last_draw > _PATIENCE:
            remedy = f"{self._doubt.remedy} To wait longer, set max_seconds."
            raise Fault(BudgetError, f"{self._doubt.cause} in {_PATIENCE:g} s", remedy)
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
    if outer is not None:
        watch._start, watch._stop = outer._start, outer._stop
    return watch


@contextmanager
def stoppable(stop: threading.Event) -> Iterator[None]:
    """For work on another thread: `poll` also ends it once `stop` is set, and shows no bar."""
    outer = _active.get() or inner_watch(0)
    with copy.copy(outer) as watch:
        watch.limits, watch._stop = replace(outer.limits, progress=False), stop
        watch._bar, watch._bar_delay = None, math.inf
        yield


def current_limits() -> Limits:
    watch = _active.get()
    return watch.limits if watch else Limits()


def poll() -> None:
    """Let the current call's time limit strike. Long setup and long proposals call this."""
    watch = _active.get()
    if watch is not None:
        watch.poll()


def doubt(fault: Fault | None) -> None:
    """Tell the current call why it looks hopeless, or that it does so no longer."""
    watch = _active.get()
    if watch is not None:
        watch._doubt = fault


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
