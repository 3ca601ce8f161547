"""Cleans the ECG as it arrives, for the console and for `padgate clean` alike. It never feeds a trigger."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from edge.dsp.ring import RingBuffer
from edge.dsp.types import Block, Floats
from edge.magnet.removal.beats import Baseline, BaselineError
from edge.magnet.removal.remover import Method, Remover, Stage
from edge.magnet.removal.traces import excerpt

State = Literal["raw", "baseline", Stage]
DELAY_S = 2.0  # The delay covers a whole wave, the search for an early beat at its end, and one hop.
HOP_S = 0.2  # The work is done in steps of this length, so the result is the same for any blocks.
WORKING_RATE_HZ = 300.0  # The wave is estimated near this rate, and the ECG keeps its own.
LEAST_RATE_HZ = 100.0
LONGEST_BASELINE_S = 60.0  # Of a longer baseline, only the end is used.


class LiveCleaner:
    """Rows come out `delay_s` after they went in, whatever the state."""

    def __init__(
        self, rate_hz: float, leads: int, method: Method = Method.FOLLOW, reference_is_ppg: bool = False
    ) -> None:
        self.rate_hz, self.leads = rate_hz, leads
        self.delay_rows = round(DELAY_S * rate_hz)
        self.delay_s = self.delay_rows / rate_hz
        self.on_beat: Callable[[float, bool], None] | None = None  # It gets R's time and `normal`.
        self._method, self._reference_is_ppg = method, reference_is_ppg
        self._factor = max(1, round(rate_hz / WORKING_RATE_HZ))
        self._hop = self._factor * max(1, round(HOP_S * rate_hz / self._factor))
        self._input = RingBuffer(round(LONGEST_BASELINE_S * rate_hz), leads + 1)  # The reference is last.
        self._estimate = np.zeros((self._hop, leads))  # This is the wave in the hop that is going out.
        self._baseline_from: int | None = None
        self._remover: Remover | None = None
        self._zero = 0  # The remover began at this row.

    @property
    def state(self) -> State:
        if self._baseline_from is not None:
            return "baseline"
        return self._remover.stage if self._remover else "raw"

    @property
    def processed(self) -> bool:
        """Whether the output may differ from the input."""
        return self.state in ("learning", "cleaning")

    @property
    def baseline_s(self) -> float:
        """How long the baseline has been running."""
        if self._baseline_from is None:
            return 0.0
        return (self._input.count - self._baseline_from) / self.rate_hz

    def begin_baseline(self) -> None:
        """The patient lies outside the bore from now until `end_baseline`."""
        self.forget()
        self._baseline_from = self._input.count

    def end_baseline(self) -> None:
        """Raises BaselineError, and goes back to `raw`, if the stretch cannot be used."""
        start, self._baseline_from = self._baseline_from, None
        if start is None:
            raise BaselineError("no baseline is being recorded; begin one outside the bore")
        self.set_baseline(self._input.read(max(start, self._input.oldest))[:, :-1])

    def set_baseline(self, rows: Floats) -> None:
        """Take rows that were recorded outside the bore at some other time."""
        if self.rate_hz < LEAST_RATE_HZ:
            raise BaselineError(f"the ECG has {self.rate_hz:g} Hz; record it at {LEAST_RATE_HZ:g} Hz or more")
        baseline = Baseline(self._slowed(rows[-self._input.capacity :]), self.rate_hz / self._factor)
        self._remover = Remover(baseline, self._method, self._reference_is_ppg)
        self._zero = self._input.count // self._hop * self._hop

    def forget(self) -> None:
        self._remover = self._baseline_from = None
        self._estimate[:] = 0

    def push(self, block: Block, reference: Floats | None = None) -> Floats:
        """Returns as many rows as `block` has. NaN and infinities pass, and the first `delay_rows` are NaN.

        `reference` holds the carotid lead or the PPG beside each row, for Gregory's method.
        """
        leads = np.asarray(block, dtype=np.float64).reshape(-1, self.leads)
        rows = np.column_stack([leads, np.zeros(len(leads)) if reference is None else reference])
        cleaned = np.empty_like(leads)
        done = 0
        while done < len(rows):
            phase, start = self._input.count % self._hop, self._input.count - self.delay_rows
            count = min(len(rows) - done, self._hop - phase)
            self._input.write(rows[done : done + count])
            late = excerpt(self._input, start, start + count)[:, :-1]
            cleaned[done : done + count] = late - self._estimate[phase : phase + count]
            done += count
            if self._remover and phase + count == self._hop:
                self._work(self._remover)
        return cleaned

    def _work(self, remover: Remover) -> None:
        slow, middle = self._slowed(self._input.latest(self._hop)), (self._factor - 1) / 2
        for beat in remover.push(slow[:, :-1], slow[:, -1:]):
            if self.on_beat:
                self.on_beat((self._zero + beat.row * self._factor + middle) / self.rate_hz, beat.normal)
        start = self._input.count - self.delay_rows - self._zero
        at = (np.arange(start, start + self._hop) - middle) / self._factor
        first, last = math.floor(at[0]), math.floor(at[-1]) + 2
        wave = remover.estimate(first, last)
        self._estimate = np.column_stack([np.interp(at, np.arange(first, last), lead) for lead in wave.T])

    def _slowed(self, rows: Floats) -> Floats:
        """Lowers the rate to the working rate by plain means, because a filter's delay would have to be
        undone.
        """
        whole = rows[: len(rows) // self._factor * self._factor]
        known = np.where(np.isfinite(whole), whole, np.nan)
        return np.asarray(known.reshape(-1, self._factor, rows.shape[1]).mean(axis=1))
