"""Judges each call in hindsight, by the whole of its beat, and so decides whether the next may have a pulse.

A call rests on the beat's leading part. If the patient has turned, that part may fit the model at another
phase, and only the rest of the beat shows it. The rest can also be spoilt by the scanner's answer to the
pulse. The withheld beat tells the two apart: the echo fails to come, and a changed shape stays.
"""

from collections import deque
from statistics import median

from edge.detect.pad.beats import LEAD
from edge.detect.pad.fiducial import SLIPPED, Anchor
from edge.detect.pad.frames import frames
from edge.dsp.prediction import windows
from edge.dsp.stats import correlation, smooth
from edge.dsp.types import Floats

REACH = frames(0.2)  # a place where the beat fits better is sought this far to either side
FITS = 0.85  # the least correlation at such a place
TELLING = LEAD + frames(0.15)  # a shorter piece of a beat fits at any swing
# A beat's misfit is one less its correlation. It fails if that is so many times the usual one, and a little
# more. A chest's quick waves fall between the frames, so their misfit varies more than a bed's.
WORSE, BED_MARGIN, CHEST_MARGIN = 3.0, 0.06, 0.25
LEAST_BEATS = 4  # so many beats must have passed before the usual misfit is known
RINGING = frames(0.03)  # smoothing this far to either side keeps a bed's ringing, and little noise
SAME_LAG = frames(0.05)  # an echo rings, so it is called at one swing or another
ONSET = 0.05  # an echo has begun where this share of the misfit has come


class Auditor:
    def __init__(self) -> None:
        self.failed = False  # the last call was judged wrong
        self._misfits: deque[float] = deque(maxlen=16)
        self._spoilt_from = 0  # the frame from which the last call went wrong, if it had a pulse and failed
        self._echo_from = 0  # the same, once a withheld beat has shown that the pulse was the cause
        # How long after a pulse there came early calls that were no beats. Each pulse adds a zero, so a lag
        # is soon forgotten unless it follows pulse after pulse.
        self._echo_lags: deque[int] = deque(maxlen=12)

    @property
    def echoes(self) -> bool:
        """The scanner's answers are heard after the pulses, and no model may learn them."""
        return self._echo_from > 0 or any(self.is_echo(lag) for lag in self._echo_lags if lag)

    def suspect(self, lag: int) -> None:
        """A doubtful call came this long after a pulse, and before the next beat was due."""
        self._echo_lags.append(lag)

    def is_echo(self, lag: int) -> bool:
        """Whether a call this long after a pulse comes where others came that were no beats."""
        return sum(abs(lag - echo_lag) <= SAME_LAG for echo_lag in self._echo_lags) >= 2

    def judge(self, anchors: list[Anchor], slopes: Floats, pulsed: bool, early_lag: int) -> None:
        """Hold a beat's `slopes`, with REACH to spare at both ends, against its present and its first shape.

        `early_lag` is the call's time after the pulse before it if it came early, and otherwise zero.
        """
        length = min(len(slopes) - 2 * REACH, *(len(it.slopes) for it in anchors))
        reach, margin = (0, CHEST_MARGIN) if anchors[0].quick else (RINGING, BED_MARGIN)
        shape, first = (smooth(it.slopes[:length], reach) for it in anchors)
        slopes = smooth(slopes[: length + 2 * REACH], reach)
        most = WORSE * median(self._misfits) + margin if len(self._misfits) >= LEAST_BEATS else 2.0
        misfit, slipped = _compare(shape, slopes)
        slipped = slipped or _compare(first, slopes)[1]
        whole = misfit < most and not slipped
        before_echo = pulsed and self._echo_from > 0 and _compare(shape[: self._echo_from], slopes)[0] < most
        self.failed, spoilt_from, self._spoilt_from = not (whole or before_echo), self._spoilt_from, 0
        self._echo_lags += [0] * pulsed
        if whole:
            self._misfits.append(misfit)
            self._echo_from = 0 if pulsed else spoilt_from or self._echo_from
        elif self.failed and pulsed:
            self._echo_lags += [early_lag] * 2 if early_lag else []
            energy = ((slopes[REACH:-REACH] - shape) ** 2).cumsum()
            self._spoilt_from = max(LEAD, int(energy.searchsorted(ONSET * energy[-1])) - 2)


def _compare(shape: Floats, slopes: Floats) -> tuple[float, bool]:
    """The misfit at the call, and whether the shape fits better at another swing."""
    matches = correlation(windows(slopes[: len(shape) + 2 * REACH, None], len(shape)), shape)
    here = float(matches[REACH - 2 : REACH + 3].max())
    best = int(abs(matches).argmax())
    return 1 - here, bool(abs(best - REACH) > SLIPPED and abs(matches[best]) > FITS and len(shape) > TELLING)
