"""What the ECG's and the PPG's detectors share: from the network's log odds to a pulse, and to its risk.

A wave gets a pulse as soon as the network is certain of it. One that it is less sure of is watched for a
little longer. A third of a second later, hindsight says whether the pulse hit a beat.
"""

from collections import deque
from math import exp, inf, log

from edge.detect.detector import Detection, Detector
from edge.detect.network import BIN_S, BINS_LATE, Network, Weights

SURE = 1.5  # the least log odds for a pulse, since a wrong one is taken to cost four or five missed ones
# A pulse at the usual lag needs these log odds. The demand then falls to SURE within this time.
CERTAIN, PATIENCE_S = 2.5, 0.024
FAINT = -2.0  # under these log odds there is no wave to watch
LINGER_S = 0.03  # a wave has ended when its odds have been faint for this long
REFRACTORY_S = 0.2
OLDEST_S = 0.07  # the network has been shown no older fiducial
# When the recent risk is over WARY_RISK, each factor of e raises the log odds that a pulse needs by WARY.
WARY_RISK, WARY = 0.02, 1.0
RISK_SHARE = 0.1  # the recent risk is a mean over some ten pulses
CLEAR = 1.0  # the log odds in hindsight from which a beat confirms the lock
BEATS_TO_LOCK, LOCK_S = 3, 7.0  # so many clear beats must come within this time
LOST_S = 3.5  # the lock ends after this long without a beat, which exceeds the slowest heart's interval
RECALL = 4.0  # the log odds of one beat that bring a lost lock back


def probability(odds: float) -> float:
    return 1 / (1 + exp(-max(-30.0, min(30.0, odds))))


class LearnedDetector(Detector):
    """A subclass puts each row's inputs into `network`, and then calls `decide`."""

    def __init__(self, rate_hz: float, channels: int, weights: Weights, row_hz: float, lag_s: float) -> None:
        super().__init__(rate_hz, channels)
        self.network = Network(weights, row_hz)
        self.rows = 0
        self.lag_s = lag_s  # from the fiducial to the pulse
        self.certain_s = inf  # the age at which the last wave was first certain
        self._row_hz = row_hz
        self._scale, self._shift = weights["calibration"].tolist()
        self._ready = 0.0  # no beat can come before this row
        # The wave that is being watched has its best log odds at this fiducial, and ends at this row.
        self._best, self._best_at, self._ends = FAINT, 0.0, inf
        self._risk = 0.0
        self._forgot = -inf  # the row at which it last forgot the patient
        self._known = False  # it has been locked since then
        self._reviews = deque([-inf] * 5, maxlen=5)  # hindsight's log odds, of the last bins
        self._unjudged: deque[float] = deque()  # the fiducials of the pulses that hindsight has yet to see
        self._clear: deque[float] = deque(maxlen=BEATS_TO_LOCK)  # the rows of the last clear beats
        self._seen = -inf  # the row of the last beat, by either head

    def age_s(self) -> float:
        """How long before the newest row the wave's fiducial lay. A subclass may know that better."""
        return self.network.age_s

    def learn(self, row: int) -> None:
        """Hindsight has found a beat near this row."""

    def prepared(self) -> bool:
        """Whether all is learned that a pulse needs."""
        return True

    def decide(self, ago_s: float) -> Detection | None:
        """Take the row that has been put in, which lies `ago_s` before the newest sample."""
        network = self.network
        network.step()
        self.rows += 1
        if network.hindsight is not None:
            self.review(network.hindsight)
        self.quiet_s = max(0.0, (self._ready - self.rows) / self._row_hz - ago_s)
        if self.rows < self._ready or not self._known:
            return None
        if network.odds > FAINT:
            return self._watch(network.odds, ago_s)
        return self._pass_over(ago_s) if self.rows >= self._ends else None

    def resume(self, gap_s: float) -> None:
        """A beat may have begun in the gap, and could not be timed."""
        self._rest(self.rows)

    def relearn(self) -> None:
        self.locked = self._known = False
        self.quality = self._risk = 0.0
        self._clear.clear()
        self._forgot = self.rows

    def _rest(self, row: float) -> None:
        self._ready = max(self._ready, row + REFRACTORY_S * self._row_hz)
        self._best, self._ends = FAINT, inf

    def _watch(self, odds: float, ago_s: float) -> Detection | None:
        age_s = min(self.age_s(), OLDEST_S)
        if self._ends == inf:
            self.certain_s = inf
        self._ends = self.rows + LINGER_S * self._row_hz
        if odds > self._best:
            self._best, self._best_at = odds, self.rows - age_s * self._row_hz
        if odds > CERTAIN:
            self.certain_s = min(self.certain_s, age_s + ago_s)
        early_s = self.lag_s - age_s - ago_s
        if early_s > 1.25 / self._row_hz:
            return None  # the next row is in time too, and knows more
        patience = min(1.0, max(0.0, 1 + early_s / PATIENCE_S))
        least = SURE + WARY * log(max(1.0, self._risk / WARY_RISK)) if self.locked else RECALL
        if odds < least + patience * max(0.0, CERTAIN - least):
            return None
        self._seen = self.rows - age_s * self._row_hz
        self._unjudged.append(self._seen)
        self._rest(self._seen)
        self.locked, self.quality = True, 1 - self._risk
        return Detection(
            age_s + ago_s, max(0.0, early_s), False, probability(-self._scale * odds - self._shift)
        )

    def _pass_over(self, ago_s: float) -> Detection | None:
        """The wave has ended without a pulse. If it was more likely a beat than not, say so."""
        odds, self._best, self._ends = self._best, FAINT, inf
        if odds < 0 or not self.locked:
            return None
        return Detection((self.rows - self._best_at) / self._row_hz + ago_s, 0.0, True, probability(-odds))

    def review(self, odds: float) -> None:
        """Take hindsight's log odds for one more bin. A beat is a bin that tops two on either side."""
        reviews, bin_rows = self._reviews, BIN_S * self._row_hz
        reviews.append(odds)
        row = self.rows - (BINS_LATE + 2.5) * bin_rows  # the middle of the middle one
        if (
            reviews[2] > (CLEAR if self._known else FAINT)
            and reviews[2] == max(reviews)
            and row > self._forgot
        ):
            self.learn(round(row))  # at first from doubtful beats too, since what is learned makes them clear
            if reviews[2] > CLEAR:
                self._clear.append(row)
                self._seen = max(self._seen, row)
        if self._unjudged and self._unjudged[0] < row + bin_rows / 2:
            self._unjudged.popleft()
            self._risk += RISK_SHARE * (probability(-max(reviews[1], reviews[2], reviews[3])) - self._risk)
        if (
            len(self._clear) == BEATS_TO_LOCK
            and row - self._clear[0] < LOCK_S * self._row_hz
            and self.prepared()
        ):
            self.locked = self._known = True
        self.locked = self.locked and self.rows - self._seen < LOST_S * self._row_hz
        self.quality = 1 - self._risk if self.locked else 0.0
