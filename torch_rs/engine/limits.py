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
from typing import Any, Literal, Self

from torch_rs.errors import BudgetError, Fault

_BAR_DELAY = 2.0  # seconds
_SHORT_CALL = 0.1  # seconds; a call without draws that is so short shows no bar, even if asked to
_PATIENCE = 5e9  # numbers computed without a sign of a draw, before the default limits end a call
_FAIR_TRIAL = 10_000  # rejections, before which they do not
DEFAULT_REJECTIONS = 10**8


@dataclass(frozen=True)
class Limits:
    max_rejections: int = DEFAULT_REJECTIONS
    max_seconds: float | None = None
    progress: bool | None = None
    are_default: bool = True  # a user who asks for the default's number still means it

    @classmethod
    def of(
        cls,
        max_rejections: int | Literal["default"] = "default",
        max_seconds: float | None = None,
        progress: bool | None = None,
        **_: object,
    ) -> "Limits":
        most = DEFAULT_REJECTIONS if max_rejections == "default" else max_rejections
        return cls(most, max_seconds, progress, max_rejections == "default" and max_seconds is None)

    def __post_init__(self) -> None:
        if not self.max_rejections >= 1:
            raise ValueError(f"max_rejections must be at least 1, not {self.max_rejections}.")
        if self.max_seconds is not None and not self.max_seconds >= 0:
            raise ValueError(f"max_seconds must be None or at least 0, not {self.max_seconds}.")


class TimeUp(Exception):
    """It is no `Fault`, so that nothing on its way up takes it for a property of the target."""

    def __init__(self, limits: Limits, fault: Fault) -> None:
        self.limits, self.fault = limits, fault


class Watch:
    """Holds one call to its limits. Inside its context, `poll` reaches it from any depth.

    Drawing has a watch of its own, for a `total` of draws. Under the same limits it shares the
    call's clock and bar. The time limit of any call further out holds too.
    """

    def __init__(self, limits: Limits, total: int = 0, phase: str = "the setup") -> None:
        outer = _active.get()
        self.limits, self.total, self.phase = limits, total, phase
        self._host: Watch = outer._host if outer and outer.limits is limits else self
        self.finished = self.proposed = 0
        self.rejections = 0  # in a row
        self._remedy = f"The time went into {phase}."  # or else the last stage's
        self._expected = 0.0  # the sum of those rejections' acceptance probabilities
        self._doubt: Fault | None = None  # raised if the default limits' patience runs out
        self.idle_work = 0.0  # the numbers computed in that doubt
        self._start: float = time.monotonic() if self._host is self else self._host._start
        self._stop: threading.Event | None = outer._stop if outer else None
        self._bar: Any = None
        self._timed: list[Watch] = (
            [w for w in outer._timed if w.limits is not limits] if outer else []
        )
        self._timed += [self] * (limits.max_seconds is not None)
        at_once = 0.0 if self.total else _SHORT_CALL
        self._bar_delay = {True: at_once, False: math.inf, None: _BAR_DELAY}[limits.progress]

    def __enter__(self) -> Self:
        self._token = _active.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _active.reset(self._token)
        if self.total and (self.limits.progress or self._host._bar is not None):
            self._show()
        if self._bar is not None:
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
            self._doubt, self.idle_work = None, 0.0
        elif self.rejections >= _FAIR_TRIAL and self._expected < math.inf:
            in_reach = self._expected * self.limits.max_rejections >= self.rejections
            self._doubt = None if in_reach else fault()
        if self.finished < self.total:
            self.poll()

    @property
    def is_in_doubt(self) -> bool:
        return self._doubt is not None and self.limits.are_default

    def poll(self) -> None:
        if self._stop is not None and self._stop.is_set():
            raise CancelledError
        now = time.monotonic()
        elapsed = now - self._start
        for watch in self._timed:
            if now - watch._start > (watch.limits.max_seconds or 0.0):
                raise TimeUp(watch.limits, watch._too_slow())
        if self._doubt and self.limits.are_default and self.idle_work > _PATIENCE:
            remedy = f"{self._doubt.remedy} To wait longer, set max_seconds."
            raise Fault(BudgetError, f"{self._doubt.cause}, so we gave up", remedy)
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
        host = self._host
        if host._bar is None:
            from tqdm import tqdm
            from tqdm.notebook import tqdm as widget

            make = widget if {"ipykernel", "ipywidgets"} <= sys.modules.keys() else tqdm
            host._bar = make(total=self.total or None, unit=" draws", unit_scale=True, miniters=0)
        if self.total or not host._bar.total:
            host._bar.total = self.total or None
            host._bar.set_description("" if self.proposed else host.phase, refresh=False)
        host._bar.update(self.finished - host._bar.n if self.total else 0)


_active: ContextVar[Watch | None] = ContextVar("watch", default=None)
outermost_call: ContextVar[object | None] = ContextVar("call", default=None)
current_call = outermost_call.get  # stands for the public call that is under way, if any


def inner_watch(total: int) -> Watch:
    """For a loop inside the current call, whose limits it shares, but not its progress bar."""
    return Watch(replace(current_limits(), progress=False, max_seconds=None), total)


@contextmanager
def stoppable(stop: threading.Event) -> Iterator[None]:
    """For work on another thread: `poll` also ends it once `stop` is set, and shows no bar."""
    outer = _active.get() or inner_watch(0)
    with copy.copy(outer) as watch:
        watch.limits, watch._stop = replace(outer.limits, progress=False), stop
        watch._host, watch._bar, watch._bar_delay = watch, None, math.inf
        yield


def active_watch() -> Watch | None:
    return _active.get()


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
