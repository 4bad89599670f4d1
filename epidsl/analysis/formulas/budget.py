"""A limit on the time that algebra may take. SymPy cannot be stopped, so its calls are watched."""

from __future__ import annotations

import inspect
import sys
import time
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")

_CALLS_BETWEEN_LOOKS = 2000

_deadline: ContextVar[list[float] | None] = ContextVar("deadline", default=None)


class _OutOfTime(BaseException):
    """No `Exception`, which SymPy catches here and there."""


def within(seconds: float, work: Callable[[], Result]) -> Result | None:
    """The result, or None if it takes more processor time than this. Calls may nest."""
    outer, own = _deadline.get(), time.thread_time() + seconds
    deadline = [min([own, *(outer or ())])]
    token = _deadline.set(deadline)
    # A debugger or a coverage tool may hold the hook that costs least.
    traced = sys.gettrace() not in (None, _watch)
    install: Callable[[Any], None] = sys.setprofile if traced else sys.settrace
    previous = sys.getprofile() if traced else sys.gettrace()
    install(_watch)
    try:
        return work()
    except _OutOfTime:
        if deadline[0] < own:
            raise
        return None
    finally:
        install(previous)
        _deadline.reset(token)


class _Watch:
    calls = 0

    def __call__(self, frame: FrameType, event: str, argument: Any) -> None:
        self.calls += 1
        if self.calls < _CALLS_BETWEEN_LOOKS or event != "call":
            return
        # Python ignores an exception in a generator that is being closed, or in a finaliser.
        is_safe = not frame.f_code.co_flags & inspect.CO_GENERATOR
        if is_safe and frame.f_globals.get("__name__", "").startswith("sympy."):
            self.calls = 0
            if (deadline := _deadline.get()) and time.thread_time() > deadline[0]:
                raise _OutOfTime


_watch = _Watch()
