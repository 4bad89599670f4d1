"""Integrating from one stop to the next, with the solver that suits the system."""

from __future__ import annotations

import itertools
import threading
import warnings
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import BDF, LSODA, RK45, odeint

from epidsl.ir.expressions import Array
from epidsl.ir.problems import TROUGH, UNBOUNDED
from epidsl_scipy.guards import first_crossing
from epidsl_scipy.routines import Routine

Reached: TypeAlias = Literal["end", "guard", "stall"]

_DENSE_UP_TO = 300
"""LSODA keeps a dense Jacobian, which is too dear for more states."""

_MULTISTEP_MARGIN = 0.1
"""LSODA's error builds up faster than a Runge-Kutta method's at one tolerance."""

_quiet = threading.RLock()  # the warning filters are shared by all threads


class Stretch:
    """`time` and `state` are where the integration has got to."""

    def __init__(
        self,
        rate: Routine,
        watch: Routine | None,
        jacobian: Callable[[float, Array], Any],
        memory: Array,
        rtol: float,
    ) -> None:
        self.rate, self.watch, self.jacobian = rate, watch, jacobian
        self.memory, self.rtol = memory, rtol

    def integrate(
        self,
        time: float,
        state: Array,
        end: float,
        times: Array,
        states: Array,
        floor: Array,
        multiplies: NDArray[np.bool_],
    ) -> Reached:
        """Fill `states` at `times`, as far as it gets."""
        self.time, self.state, self.end = time, state, end
        self.times, self.states = times, states
        self.floor, self.multiplies = floor, multiplies
        self.resolution = 4 * np.spacing(max(abs(time), abs(end)))
        if end - time < 100 * self.resolution:
            self.time = end
            return "end"
        with _quiet, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            if not np.isfinite(self.slope(time, state)).all():
                return "stall"
            small = len(state) <= _DENSE_UP_TO
            if small and self.watch is None and self._in_one_call():
                return "end"
            # Each attempt takes over where the one before it stalled.
            for method, strict in (
                (LSODA if small else RK45, True),
                (RK45, False),
                (BDF, False),
            ):
                if (reached := self._in_steps(method, strict)) != "stall":
                    break
                if np.abs(self.state).max() > 1e-6 * UNBOUNDED:
                    break
            return reached

    def slope(self, t: float, y: Array) -> Array:
        return np.asarray(self.rate(t, y, self.memory), dtype=float)

    def _floors(self) -> Array:
        return np.where(self.multiplies & (self.state != 0), TROUGH, self.floor)

    def _is_waiting(self) -> bool:
        """Whether a state that multiplies has yet to leave 0."""
        return not self.state[self.multiplies].all()

    def _in_one_call(self) -> bool:
        rtol = max(self.rtol * _MULTISTEP_MARGIN, 3e-14)
        ends = [self.time + 1e-3 * (self.end - self.time)] if self._is_waiting() else []
        for end in [*ends, self.end]:
            rows = slice(*self.times.searchsorted([self.time + 8 * self.resolution, end], "right"))
            rows = slice(rows.start, None) if end == self.end else rows
            wanted = np.concatenate([[self.time], np.minimum(self.times[rows], end), [end]])
            self.states[self.times.searchsorted(self.time) : rows.start] = self.state
            path, report = odeint(
                self.rate, self.state, wanted, (self.memory,), rtol=rtol, atol=rtol * self._floors(),
                tcrit=[end], mxstep=20_000, full_output=True, tfirst=True,
            )  # fmt: skip
            if "successful" not in report["message"] or not np.abs(path).max() < UNBOUNDED:
                return False
            self.states[rows] = path[1:-1]
            self.time, self.state = end, path[-1]
        return True

    def _in_steps(self, method: Any, strict: bool) -> Reached:
        solver, begun = self._solver(method, strict), self.time
        absent = self.multiplies & (self.state == 0) & strict
        crawled = 0
        for count in itertools.count(1):
            try:
                solver.step()
            except (ValueError, RuntimeError):  # a Jacobian that cannot be factorised
                break
            crawled = crawled + 1 if solver.t - self.time < self.resolution else 0
            if solver.status == "failed" or crawled > 50 or not np.abs(solver.y).max() < UNBOUNDED:
                break
            if (reached := self._accept(solver)) is not None:
                return reached
            if count % 20:
                continue
            if isinstance(solver, RK45) and self._is_stiff(solver.step_size):
                solver = self._solver(BDF, strict)
            elif self.state[absent].any() and self.time > begun + 1e-3 * (self.end - begun):
                absent &= self.state == 0
                solver = self._solver(type(solver), strict)
        return "stall"

    def _solver(self, method: Any, strict: bool) -> Any:
        rtol = max(self.rtol * (1 if method is RK45 else _MULTISTEP_MARGIN), 3e-14)
        atol = rtol * (self._floors() if strict else self.floor)
        options = {"jac": self.jacobian} if method is BDF else {}
        return method(self.slope, self.time, self.state, self.end, rtol=rtol, atol=atol, **options)

    def _accept(self, solver: Any) -> Reached | None:
        last = None if solver.status == "finished" else self.times.searchsorted(solver.t, "right")
        rows = slice(self.times.searchsorted(self.time, "right"), last)
        wanted = self.times[rows]
        path = solver.dense_output() if wanted.size or self.watch else None
        if path is not None and wanted.size:
            self.states[rows] = path(np.minimum(wanted, solver.t)).T
        if (watch := self.watch) is not None and path is not None:
            begun, first = self.time, self.state

            def watched(t: float) -> Array:
                return np.asarray(watch(t, first if t == begun else path(t), self.memory), float)

            if (crossing := first_crossing(watched, begun, solver.t, self.resolution)) is not None:
                self.time, self.state = crossing, path(crossing)
                return "guard"
        self.time, self.state = solver.t, solver.y
        return "end" if solver.status == "finished" else None

    def _is_stiff(self, step: float) -> bool:
        """Whether stability, not accuracy, limits the step, with far still to go."""
        if self.end - self.time < 100 * step:
            return False
        scale = np.abs(self.state) + self.floor
        here = self.slope(self.time, self.state)
        direction, radius = np.cos(np.arange(len(scale)) ** 2), 0.0
        for _ in range(8):  # the power method, on differences of the rate
            nudge = 1e-7 * scale * direction / np.abs(direction).max()
            direction = (self.slope(self.time, self.state + nudge) - here) / (1e-7 * scale)
            radius = np.abs(direction).max()
        return bool(radius * step > 2)
