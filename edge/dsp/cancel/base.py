"""What all cancellers share: the transversal filter on the reference, and the measure of its effect.

Samples are filtered as they come. All else happens once a batch, by sample count.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from edge.dsp import kernels
from edge.dsp.types import Floats

BATCH_S = 0.064  # a batch is long enough to spread numpy's cost per call, and shorter than a burst
OFFSET_S = 16.0  # the reference's offset is its mean over this long; shorter would bend the response's phase
METER_S = 2.0  # the attenuation is measured over this time, which holds a burst and the quiet after it
BAND_HZ = 40.0  # most of a beat's power lies below this, and the mains above


class Powers(NamedTuple):
    """Variances within one batch."""

    reference: float = 0.0
    pad: float = 0.0
    output: float = 0.0
    reference_in_band: float = 0.0  # up to BAND_HZ
    output_in_band: float = 0.0


@cache
def _cosines(length: int) -> Floats:
    """A cosine transform by rows. The first gives the mean; the others' squares sum to the variance."""
    terms = np.cos(np.pi * np.outer(np.arange(length), np.arange(length) + 0.5) / length) / length
    terms[1:] *= math.sqrt(2)
    return terms


class Canceller:
    """Call `step` with finite samples, and `end_batch` whenever `due_in` has counted down to zero.

    The pad's offset and breathing pass unchanged.
    """

    def __init__(self, rate_hz: float, taps: int, kept: int = 0) -> None:
        """`kept` more samples stay at hand from before each batch, for the subclass."""
        self.batch = self.due_in = round(BATCH_S * rate_hz)
        self.batch_s = self.batch / rate_hz
        self.powers = Powers()  # of the last batch
        self.unsure = False  # the scanner is loud, and the response is not known well enough for the output
        self._taps = np.zeros(taps)  # the oldest sample's first
        self._length = taps - 1 + kept + self.batch
        self._reference, self._pad, self._output = np.zeros((3, self._length))
        self._cosines = _cosines(self.batch)
        self._band_terms = int(2 * BAND_HZ * self.batch_s)
        self._alarm = math.inf  # a reference this far from its offset makes it unsure at once
        self._offset = math.nan
        self._held = self._before = self._after = 0.0
        self._batches = 0  # since the last restart
        self._whole = 0  # samples in whole batches since either channel was last unusable

    @property
    def attenuation_db(self) -> float:
        """How much weaker the output has lately been than the pad. The heartbeat counts in both."""
        return 10 * math.log10(self._before / self._after) if self._before and self._after else 0.0

    def restart(self) -> None:
        """Between batches: the reference was lost, and may go on at another offset. The response is kept."""
        self._reference[:] = 0.0
        self._offset, self._batches, self._whole, self.unsure = math.nan, 0, 0, False

    def step(self, pad: float, reference: float) -> float:
        """While unsure the output rests, so that no detector learns or fires on the scanner."""
        if self._offset != self._offset:
            self._offset, self._held = reference, pad
        offset, at = self._offset, self._length - self.due_in
        if reference > offset + self._alarm or reference < offset - self._alarm:
            self.unsure = True
        self.due_in -= 1
        kernels.put(self._reference, at, reference - offset)
        kernels.put(self._pad, at, pad)
        output = self._subtract(at)
        kernels.put(self._output, at, output)
        return self._held if self.unsure else output

    def _subtract(self, at: int) -> float:
        taps = len(self._taps)
        return kernels.get(self._pad, at) - kernels.dot(self._taps, 0, self._reference, at + 1 - taps, taps)

    def _measure(self, samples: Floats) -> tuple[float, float, float]:
        """The last batch's mean, its variance, and the part of that in the band."""
        terms = kernels.product(self._cosines, samples, self._length - self.batch)
        variance = in_band = 0.0
        for n in range(1, self.batch):
            term = terms[n]
            variance += term * term
            if n <= self._band_terms:
                in_band = variance
        return terms[0], variance, in_band

    def end_batch(self, usable: bool) -> None:
        """Nothing is measured or learned from a batch in which a channel was at fault."""
        offset, reference, reference_in_band = self._measure(self._reference)
        level, output, output_in_band = self._measure(self._output)
        self._batches += 1
        self._whole = self._whole + self.batch if usable else 0
        if usable:
            pad = self._measure(self._pad)[1]
            self.powers = Powers(reference, pad, output, reference_in_band, output_in_band)
            share = self.batch_s / METER_S
            self._before += share * (pad - self._before)
            self._after += share * (output - self._after)
            self._learn()
        if not self.unsure:
            self._held = level
        shift = offset * max(1 / self._batches, self.batch_s / OFFSET_S)
        self._offset += shift
        kernels.scale(self._reference, self.batch, 0, self._length - self.batch, 1.0, -shift)
        kernels.scale(self._pad, self.batch, 0, self._length - self.batch, 1.0, 0.0)
        self.due_in = self.batch

    def _learn(self) -> None:
        """From the batch that has just been filtered."""
