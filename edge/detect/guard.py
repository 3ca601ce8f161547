"""Watches one channel's raw samples for gaps, clipping, a frozen value and jumps.

It knows no units: every limit is a time, or a multiple of the largest step that the signal has lately
taken between two samples.
"""

import math
from collections import deque
from typing import Literal

from edge.detect.rails import CYCLE_S, CYCLE_TICKS, Rails

# "suspect": the sample may be used, but a beat has to wait until the next one shows what this was.
Verdict = Literal["good", "suspect", "stale", "clipped", "flat", "noisy"]

GAP_S = 0.02  # lost samples are bridged for this long
TIP_S = 0.06  # a wave's tip may be clipped for this long, unless its detector tolerates more
FROZEN_S = 0.25  # a lively signal is flat after this long at one value; others may rest for CYCLE_S
REST_S = 0.1  # a signal rests if it keeps one value for this long
LIVELY_S = 4.0  # a signal is lively, as a patient's is, once it has not rested for this long
SETTLE_S = 0.1  # a fault is held for this long after its end, so that it leaves the decimator's memory
JUMP = 4.0  # a step of this many times the usual largest is a jump; an ectopic beat stays under it
ODD = 1.25  # a step of this many times makes a beat wait for the next sample
# A noise-free signal rests on its baseline. That is told from a rail by the step that reaches it, which is
# under this share of the usual largest step, or no more than this many of the converter's least steps.
ABRUPT, FLICKER = 0.02, 2.5
LEVELS = 16  # a swing of fewer least steps than this returns to its extremes by chance


class Guard:
    def __init__(self, rate_hz: float, tip_s: float = TIP_S) -> None:
        self.last = math.nan  # the newest finite sample
        self.count = 0
        self._rate_hz = rate_hz
        self._tip_s = tip_s
        self._rails = Rails(rate_hz, tip_s)
        self._samples: list[float] = []
        self._next_tick = self._rails.tick_samples
        self._peaks: deque[float] = deque(maxlen=3)  # the largest step of each past CYCLE_S
        self._ticks = 0
        self._peak = self._usual = self._step = self._step_before = self._jump = 0.0
        self._least = math.inf  # the smallest step so far: the converter's resolution
        self._fast = 0.0  # a step up to this size needs no further check; it is zero during any fault
        self._still = self._lost = self._until = self._rested_at = self._busy_from = 0
        self._held = 0  # repeats of the last value, where a slower converter lies behind the input
        self._moved_at = self._jumped_at = self._clipped_at = -math.inf
        self._bridge_s = TIP_S
        self._lively = False
        self._fault: Verdict = "good"

    @property
    def clipping(self) -> bool:
        """The wave's tips have lately been clipped, which is not yet a fault."""
        return self.count - self._clipped_at < CYCLE_S * self._rate_hz

    def relearn(self) -> None:
        self._lively = False

    def step(self, x: float, may_jump: bool) -> Verdict:
        """`may_jump` says that a sudden rise has a known cause."""
        if self.count == self._next_tick:
            self._tick()
        self.count += 1
        size = abs(x - self.last)
        if self._least <= size <= self._fast:
            self.last, self._step_before, self._step = x, self._step, size
            self._samples.append(x)
            if size > self._peak:
                self._peak = size
            return "good"
        if not math.isfinite(x):
            verdict = self._missing(x)
        elif size == 0:
            verdict = self._repeated(x)
        else:
            verdict = self._moved(x, 0.0 if math.isnan(size) else size, may_jump)
        if self.count < self._until:
            verdict = self._fault
        self._fast = self._usual if verdict == "good" and not (self._still or self._lost) else 0.0
        return verdict

    def _fail(self, fault: Verdict, for_s: float = SETTLE_S) -> Verdict:
        if self.count > self._until or self._fault == "noisy" or fault == "stale":
            self._fault = fault
        self._until = max(self._until, self.count + max(1, round(for_s * self._rate_hz)))
        return self._fault

    def _missing(self, x: float) -> Verdict:
        self._lost += 1
        bridged_s = self._lost / self._rate_hz if math.isfinite(self.last) else math.inf
        if math.isnan(x):
            return "suspect" if bridged_s <= GAP_S else self._fail("stale")
        self._samples.append(x)
        if self._lost == 1:  # a tip runs into the rail from where the last ones did; a fault leaps there
            inside = self._rails.spans(self.last + math.copysign(3 * self._step + self._usual / 2, x))
            self._bridge_s = TIP_S if inside and not self._rails.marked else self._tip_s
        return "good" if bridged_s <= self._bridge_s else self._fail("clipped")

    def _repeated(self, x: float) -> Verdict:
        self._lost = 0
        self._still += 1
        if self.count - self._still != self._moved_at:  # the fast path took a value that was not held
            self._held = 0
        still_s = self._still / self._rate_hz
        restless = self._lively and self.count - self._still - self._rested_at > CYCLE_S * self._rate_hz
        longest_s = FROZEN_S if restless else CYCLE_S
        if longest_s < still_s <= self._tip_s and not self._rails.spans(x):
            longest_s = self._tip_s
        if self._gentle(max(self._step, self._step_before)):
            return "good" if still_s <= longest_s else self._fail("flat", 0.0)
        self._samples.append(x)
        # No wave reaches its clipped tip in one leap.
        leapt = self._lively and self._still > self._held
        leapt = leapt and self._step > max(5 * self._step_before, self._usual / 4)
        if still_s > (TIP_S if leapt else longest_s) or (leapt and self.count < self._until):
            at_rail = self._lively and x != 0 and not self._rails.spans(x)
            return self._fail("clipped" if at_rail else "flat")
        stuck = restless and still_s > TIP_S and self._rails.spans(x)
        return "suspect" if leapt or stuck else "good"

    def _gentle(self, step: float) -> bool:
        return step <= max(ABRUPT * self._usual, FLICKER * self._least)

    def _moved(self, x: float, size: float, may_jump: bool) -> Verdict:
        if self._still > REST_S * self._rate_hz:
            self._rested_at = self._busy_from = self.count
        ending = self.count <= self._until and (self._still or self._lost)
        if ending and not self._gentle(size):
            self._fail(self._fault)
        if 0 < size < self._least:
            self._least = size
        pace = size / (1 + min(self._lost, 3))
        self._held = self._still if self._still <= TIP_S * self._rate_hz else 0
        self._moved_at = self.count
        self.last, self._step_before, self._step = x, self._step if self._held == self._still else 0.0, size
        self._still = self._lost = 0
        self._samples.append(x)
        odd = pace > ODD * self._usual and bool(self._peaks)
        if odd and pace > JUMP * self._usual and not may_jump:
            # One jump is an accident. A second soon after is the signal's new size.
            if self.count - self._jumped_at < CYCLE_S * self._rate_hz:
                self._count_step(min(pace, self._jump))
            self._jump, self._jumped_at = pace, self.count
            return self._fail("noisy")
        if not ending:
            self._count_step(pace)
        return "suspect" if odd and not may_jump else "good"

    def _count_step(self, size: float) -> None:
        self._peak = max(self._peak, size)
        self._usual = max(self._usual, size)

    def _tick(self) -> None:
        rails = self._rails
        self._next_tick += rails.tick_samples
        rails.see(self._samples, max(self._usual / 2, LEVELS * self._least), self._held)
        self._samples = []
        if rails.square:
            self._lively = False
        elif rails.overdriven and (self._lively or rails.marked):
            self._fail("clipped", (rails.tick_samples + 2) / self._rate_hz)
            self._fast = 0.0
        elif rails.clipping and self._lively:
            self._clipped_at = self.count
        if rails.overdriven or self._still > REST_S * self._rate_hz:
            self._busy_from = self.count
        elif self.count - self._busy_from > LIVELY_S * self._rate_hz:
            self._lively = True
        if self.count >= self._until:
            self._ticks += 1
            if self._ticks % CYCLE_TICKS == 0:
                self._peaks.append(self._peak)
                self._peak, self._usual = 0.0, max(self._peaks)
                self._fast = 0.0
