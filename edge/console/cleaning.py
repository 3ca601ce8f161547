"""The processed ECG trace. It is made here, in the console, and has no part in any pulse."""

import numpy as np

from edge.console.history import History
from edge.dsp.types import Floats
from edge.errors import PadgateError
from edge.magnet.live import LiveCleaner
from edge.messages import Samples

CLEANED = "ecg_clean"
BASELINE_S = 30.0
_LONGEST_GAP_S = 5.0  # more lost samples than this tell the cleaner nothing new
_SUMMARIES = {"outside": "ECG baseline taken", "learning": "ECG cleaner learning"}


class Cleaning:
    def __init__(self) -> None:
        self.failure = ""  # why the last baseline was refused, until the operator has seen it
        self._cleaner: LiveCleaner | None = None
        self._rate_hz = 0.0
        self._next_s: float | None = None

    @property
    def started(self) -> bool:
        return self._cleaner is not None

    @property
    def baseline_left_s(self) -> float | None:
        """None unless a baseline is being taken."""
        if self._cleaner is None or self._cleaner.state != "baseline":
            return None
        return max(0.0, BASELINE_S - self._cleaner.baseline_s)

    @property
    def summary(self) -> str:
        """Words for the title bar, for the time between the baseline and the first processed trace."""
        return _SUMMARIES.get(self._cleaner.state, "") if self._cleaner else ""

    def begin(self, rate_hz: float, leads: int, from_s: float = 0.0) -> None:
        """Rows before `from_s` are left out."""
        self._cleaner, self._rate_hz, self._next_s = LiveCleaner(rate_hz, leads), rate_hz, from_s or None
        self._cleaner.begin_baseline()
        self.failure = ""

    def finish(self) -> None:
        if self._cleaner is None or self.baseline_left_s is None:
            return
        try:
            self._cleaner.end_baseline()
        except PadgateError as error:
            self._cleaner, self.failure = None, f"no ECG baseline was taken: {error}"

    def take(self, samples: Samples, history: History) -> None:
        if samples.channels[0] != "ecg":
            return
        if cleaner := self._cleaner:
            self._feed(cleaner, samples.start_s, samples.array(), history)
        if not (cleaner and cleaner.processed):
            history.signals.pop(CLEANED, None)
        if self.baseline_left_s == 0:
            self.finish()

    def _feed(self, cleaner: LiveCleaner, start_s: float, rows: Floats, history: History) -> None:
        """Each row goes in once and in order, though a reconnection repeats some and loses others."""
        next_s = start_s if self._next_s is None else self._next_s
        ahead = round((start_s - next_s) * self._rate_hz)
        if ahead > 0:
            lost = np.full((min(ahead, round(_LONGEST_GAP_S * self._rate_hz)), rows.shape[1]), np.nan)
            self._push(cleaner, next_s, lost, history)
        if len(fresh := rows[max(0, -ahead) :]):
            self._push(cleaner, max(start_s, next_s), fresh, history)

    def _push(self, cleaner: LiveCleaner, start_s: float, rows: Floats, history: History) -> None:
        cleaned = cleaner.push(rows)
        self._next_s = start_s + len(rows) / self._rate_hz
        if cleaner.processed:  # drawn at its own time, under the raw beats that it came from
            history.add(CLEANED, self._rate_hz, start_s - cleaner.delay_s, cleaned[:, 0])
