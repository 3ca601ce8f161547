"""Learns this person's QRS from the beats that hindsight finds, and makes matched filters for it."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edge.detect.ecg import fiducial
from edge.detect.ecg.shapes import QrsShape, QrsShapes
from edge.detect.ecg.whitener import Whitener
from edge.dsp.prediction import windows
from edge.dsp.stats import vertex
from edge.dsp.types import Floats

ROW_HZ = 250.0
WINDOW = 35  # rows. A filter holds the quiet before the QRS too, since nothing else in the beat comes first.
AGES = range(-5, 12)  # of the R wave in the window, in rows: from its upstroke to the end of a narrow QRS
SHOWN_AGES = (-2, 1, 6)  # the filters whose outputs the network is shown
QRS = 18  # rows to either side of a beat
LEAST_BEATS = 3  # of one shape, for a template
SETTLED_BEATS, REFIT_BEATS = 12, 3  # the filters are made anew after each beat at first, and then less often
UPSTROKE = 4  # before any QRS is averaged, its height is guessed as so many rows of the steepest slope


class Template(NamedTuple):
    """All that the live path needs. Each filter's output is a share of this person's own QRS."""

    whiten: Floats  # from the newest slopes to each lead's innovation
    along: Floats  # from those slopes to the innovation and the slope, each in the QRS's own direction
    bank: Floats  # a window of innovations for each of AGES
    shown: Floats  # those of SHOWN_AGES
    energies: list[float]  # of the rows of `shown`
    tip: float  # how far the R wave's tip lies after its row
    steepest: float  # the first lead's largest change over two rows

    def age(self, window: Floats) -> tuple[float, float]:
        """Of the R wave in a window of innovations: its age in rows, and the correlation at that age."""
        products, energies = self.bank.dot(window), (self.bank * self.bank).sum(axis=1)
        # The energy that each age explains, with a prior on its gain that is as strong as the template.
        scores = ((products + energies) * abs(products + energies) / (2 * energies) - energies).tolist()
        best = scores.index(max(scores))
        fraction = vertex(*scores[best - 1 : best + 2]) if 0 < best < len(AGES) - 1 else 0.0
        correlation = 2 * products.item(best) / (energies.item(best) + window.dot(window))
        return AGES[best] + fraction - self.tip, correlation


class QrsLearner:
    def __init__(self, leads: int) -> None:
        self.template: Template | None = None
        self.shapes = QrsShapes(ROW_HZ)
        self._whitener = Whitener(ROW_HZ, leads)
        self._beats: deque[int] = deque(maxlen=32)
        self._count = 0

    def forget(self) -> None:
        self.shapes.forget()
        self.template, self._count = None, 0

    def learn(self, slopes: Floats, start: int, row: int) -> Iterator[None]:
        """Take the beat near `row`, from slopes that begin at row `start`. Yields between pieces of work."""
        shapes, whitener, (before, after) = self.shapes, self._whitener, self.shapes.margins
        self._beats.append(row)
        if not start + before + whitener.order <= row <= start + len(slopes) - after:
            return
        between = np.ones(len(slopes))
        for beat in self._beats:
            between[max(0, beat - start - QRS) : max(0, beat - start + QRS)] = 0.0
        between[row - start + after :] = 0.0  # the next beat may have come, and hindsight has not seen it
        self._count += 1
        refit = self._count < SETTLED_BEATS or self._count % REFIT_BEATS == 0
        if refit:
            yield from self._fit_whitener(slopes, between)
        near = slice(row - start - before, row - start + after)
        white = whitener(slopes[near.start - whitener.order : near.stop])[whitener.order :]
        noise = between[near] @ (white**2).sum(axis=1) / (between[near].sum() + 1)
        yield
        shapes.add(slopes[near], white, row, float(noise))
        if refit and shapes.all[0].count >= LEAST_BEATS:
            yield
            self.template = _template(shapes.lead(), whitener)

    def _fit_whitener(self, slopes: Floats, between: Floats) -> Iterator[None]:
        steepness = abs(slopes).sum(axis=1)
        if self.shapes.all:
            size = self.shapes.all[0].heights(ROW_HZ).max()
        else:
            size = UPSTROKE * np.sort(steepness)[-len(slopes) // 200 - 1]
        # One jolt of an electrode must not set the whitener for the next seconds.
        local = np.convolve(steepness, np.ones(2 * QRS), "same")
        most = 4 * np.sort(local[::4])[len(local) // 8] + 1e-300
        weights = between * (most / np.maximum(most, local)) ** 2
        yield
        self._whitener.fit(slopes, weights, size)
        yield
        if abs(slopes[-round(ROW_HZ) :, -1]).max() < 1e-3 * steepness[-round(ROW_HZ) :].max():
            for shape in self.shapes.all:  # no beat will match in a lead that is dead, so none is asked to
                shape.slopes[:, -1] = 0
        self.shapes.whiten(self._whitener)


def _template(shape: QrsShape, whitener: Whitener) -> Template:
    leads, peak = shape.slopes.shape[1], shape.peak
    bank = windows(shape.white[peak + AGES.start + 1 - WINDOW : peak + AGES.stop], WINDOW)
    # With this scale, the window that ends just after R has an energy of 1.
    scale = 1 / (np.linalg.norm(bank[AGES.index(SHOWN_AGES[1])]) + 1e-300)
    bank, whiten = scale * bank, scale * whitener.taps
    rise = slice(peak - QRS // 2, peak + 1)
    innovation, slope = _direction(scale * shape.white[rise]), _direction(shape.slopes[rise])
    along = np.array([innovation @ whiten, np.concatenate((np.zeros(whiten.shape[1] - leads), slope))])
    shown = bank[[AGES.index(age) for age in SHOWN_AGES]]
    energies = ((shown * shown).sum(axis=1) + 1e-12).tolist()
    steepest = float(abs(np.convolve(shape.slopes[peak - QRS : peak + QRS, 0], (1, 1))).max())
    return Template(whiten, along, bank + 1e-12, shown, energies, fiducial.tip(shape.slopes, peak), steepest)


def _direction(rows: Floats) -> Floats:
    """The weights of the leads that make 1 of the largest of these rows."""
    largest = rows[(rows * rows).sum(axis=1).argmax()]
    return np.asarray(largest / (largest @ largest + 1e-300))
