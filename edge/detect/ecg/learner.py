"""Looks back over the last seconds, and makes the live path's model from them."""

from collections.abc import Iterator

import numpy as np

from edge.detect.ecg import fiducial
from edge.detect.ecg.hindsight import APART_S, Found, envelope, find_beats
from edge.detect.ecg.model import Model, away_from, build
from edge.detect.ecg.shapes import Shapes
from edge.detect.ecg.whitener import Whitener
from edge.dsp.types import Floats

QRS_S = 0.07  # to either side of a beat found in hindsight
CLUTTER_S = 4.2
# Steady noise reaches a contrast of about 2.5. Crackle reaches more, but keeps no rhythm.
CONTRAST_TO_LOCK, CONTRAST_TO_HOLD = (4.0, 10.0), (3.0, 4.0)  # the least, and more for each unit of unrest
BEATS_TO_LOCK = 3
LOST_S = 7.0  # without a beat; longer than a pause that has to be sat out
LIVE_SHAPES = 4
MOST_UNREST = 0.3


class Learner:
    def __init__(self, rate_hz: float, leads: int) -> None:
        self.model: Model | None = None
        self.found = Found([], rate_hz, 0.0)  # its rows count from the start of the signal
        self.wave = 0
        self._rate_hz = rate_hz
        self._whitener = Whitener(rate_hz, leads)
        self._shapes = Shapes(rate_hz)
        self._learnt = 0  # beats up to this row have been learnt
        self._unrest = MOST_UNREST / 4
        self._leading: int | None = None  # the commonest shape's family at the last look
        self._family: int | None = None  # the one that `wave` stands for

    def forget(self) -> None:
        self._shapes.forget()
        self.model = self._leading = None

    def review(self, slopes: Floats, start: int) -> Iterator[None]:
        """Yields between pieces of work. `slopes` begins at row `start`."""
        rate_hz, shapes, whitener = self._rate_hz, self._shapes, self._whitener
        now = start + len(slopes)
        if shapes.all and now - max(shape.seen for shape in shapes.all) > LOST_S * rate_hz:
            self.forget()
        if not self.model:
            yield from self._start_afresh(slopes)
        white = whitener(slopes)
        yield
        trace = envelope(white, rate_hz)
        known = envelope(shapes.all[0].white, rate_hz)[3 * whitener.order :].max() if self.model else 0.0
        yield
        found = find_beats(trace, rate_hz, 0.6 * float(known))
        found = found._replace(interval=found.interval or self.found.interval)
        self.found = found._replace(at=[start + at for at in found.at])
        unrest = found.unrest
        least, more = CONTRAST_TO_HOLD if self.model else CONTRAST_TO_LOCK
        if found.contrast < least + more * unrest:
            self.model = self._leading = None
            return
        yield
        between = away_from(found.at, len(slopes), QRS_S * rate_hz, QRS_S * rate_hz)
        yield from self._learn_shapes(slopes, white, between, start)
        if not shapes.all:
            return
        main = shapes.all[0]
        self._drop_dead_lead(slopes)
        # One jolt of an electrode must not set the whitener for the next seconds.
        loud = np.maximum(1, trace / (4 * np.median(trace[::4]) + 1e-12))
        whitener.fit(slopes, between / loud**2, fiducial.heights(main.slopes, main.peak, rate_hz).max())
        yield
        shapes.whiten(whitener)
        steady, self._leading = self._leading == main.family, main.family
        if not self.model and not (steady and main.count >= BEATS_TO_LOCK):
            return
        skip = max(0, len(slopes) - round(CLUTTER_S * rate_hz))
        white = whitener(slopes[skip:])
        self._unrest += 0.05 * (min(unrest, MOST_UNREST) - self._unrest)
        yield
        live = [main, *(shape for shape in shapes.all[1:] if shape.count > 1)][:LIVE_SHAPES]
        recent = found._replace(at=[at - skip for at in found.at])
        self.model = yield from build(live, whitener, white, recent, self._unrest, rate_hz)
        if not any(shape.family == self._family and shape.seen > start for shape in shapes.all):
            self.wave += self._family not in (None, main.family)
            self._family = main.family

    def _start_afresh(self, slopes: Floats) -> Iterator[None]:
        """The whitener needs the beats left out, and the beats are found through it: go round twice."""
        rate_hz, whitener = self._rate_hz, self._whitener
        size = 2 * float(np.sort(np.abs(slopes).ravel())[-len(slopes) // 200]) * rate_hz * 0.008
        between = np.ones(len(slopes))
        for _ in range(2):
            whitener.fit(slopes, between, size)
            yield
            trace = envelope(whitener(slopes), rate_hz)
            yield
            between = away_from(
                find_beats(trace, rate_hz, 0.0).at, len(slopes), QRS_S * rate_hz, QRS_S * rate_hz
            )
            yield
        whitener.fit(slopes, between, size)
        self._shapes.whiten(whitener)
        yield

    def _learn_shapes(self, slopes: Floats, white: Floats, between: Floats, start: int) -> Iterator[None]:
        before, after = self._shapes.margins
        for row in self.found.at:
            if max(start + before, self._learnt) <= row <= start + len(slopes) - after:
                near = slice(row - start - before, row - start + after)
                noise = between[near] @ (white[near] ** 2).sum(axis=1) / (between[near].sum() + 1)
                self._shapes.add(slopes[near], white[near], row, float(noise))
                self._learnt = row + round(APART_S * self._rate_hz)
                yield

    def _drop_dead_lead(self, slopes: Floats) -> None:
        """No beat will match in a lead that is held constant, so none is asked to."""
        steepest = np.abs(slopes[-round(self._rate_hz) :].T.copy()).max(axis=1)
        if steepest[-1] < 1e-3 * steepest[0]:
            for shape in self._shapes.all:
                shape.slopes[:, -1] = 0
