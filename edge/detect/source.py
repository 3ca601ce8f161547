"""One sensor's way from samples to beats: decimate, guard, cancel, detect."""

import math

import numpy as np

from edge.channels import Stream
from edge.detect.events import Beat, Health, SourceState
from edge.detect.registry import make_detector
from edge.detect.settings import DetectSettings
from edge.dsp.cancel import CANCELLERS
from edge.dsp.decimate import Decimator
from edge.dsp.types import Block

WORKING_RATE_HZ = {"pad": 500.0, "ecg": 1000.0, "ppg": 250.0}  # faster inputs come down to near this
HEALTH_EVERY_S = 0.25
FLAT_S = 0.5


class Source:
    """Its events depend on the samples alone, not on how they were cut into blocks."""

    def __init__(self, stream: Stream, settings: DetectSettings, start_row: int = 0) -> None:
        self.name = stream.name
        factor = max(1, int(stream.rate_hz / WORKING_RATE_HZ[self.name] + 0.01))
        self.rate_hz = stream.rate_hz / factor
        self.start_s = start_row / stream.rate_hz
        self.cleaned: list[float] = []  # the first channel as the detector saw it, for the last block
        self._latency_s = stream.latency_s
        self._decimator = Decimator(factor) if factor > 1 else None
        self._leads = len(stream.channels) if self.name == "ecg" else 1
        self._detector = make_detector(getattr(settings, self.name), self.rate_hz, self._leads)
        cancels = "pad_ref" in stream.channels[1:] and settings.canceller != "off"
        self._canceller = CANCELLERS[settings.canceller](self.rate_hz) if cancels else None
        self._health_every = round(HEALTH_EVERY_S * self.rate_hz)
        self._state: SourceState = "learning"
        self._count = self._withheld = self._still = 0
        self._last = math.nan

    def relearn(self) -> None:
        self._detector.relearn()

    def teach(self, beat: Beat) -> None:
        """Offer the detector another source's beat."""
        self._detector.teach(self.start_s + self._count / self.rate_hz - beat.beat_s)

    def push(self, block: Block) -> list[Beat | Health]:
        if self._decimator:
            block = self._decimator.push(np.asarray(block, dtype=np.float64))
        events: list[Beat | Health] = []
        detector = self._detector
        self.cleaned = []
        for row in block.tolist() if isinstance(block, np.ndarray) else block:
            now_s = self.start_s + self._count / self.rate_hz
            self._still = self._still + 1 if row[0] == self._last else 0
            self._last = row[0]
            found = None
            state: SourceState
            if not math.isfinite(sum(row)):
                state = "stale"
                self._withheld += 1
            elif self._still > FLAT_S * self.rate_hz:
                state = "flat"
                self._withheld += 1
            else:
                if self._withheld:
                    detector.resume(self._withheld / self.rate_hz)
                    self._withheld = 0
                if self._canceller:
                    row = [self._canceller.step(row[0], row[1])]
                found = detector.step(row[: self._leads])
                state = "locked" if detector.locked else "learning"
            self.cleaned.append(row[0])
            if state != self._state or self._count % self._health_every == 0:
                self._state = state
                events.append(Health(self.name, now_s, state, detector.quality, detector.wave))
            if found:
                ready_s = now_s + found.wait_s + self._latency_s
                events.append(
                    Beat(self.name, now_s - found.ago_s, now_s, ready_s, detector.quality, detector.wave)
                )
            self._count += 1
        return events
