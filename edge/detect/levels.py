"""Tells whether a canceller's output can be a heartbeat, by energy detection in the heart's band.

A detector would learn any steady rhythm, the scanner's too. So the output's power is held against what it
was at the beats that were trusted, and before there are any, against the reference's.
"""

from collections import deque

from edge.conditions import Condition

WINDOW_S = 2.0  # powers are means over this time, which holds one beat at 30 a minute
LOUDER, CALM = 6.0, 3.0  # unexplained noise begins and ends at these multiples of the heartbeat's power
KNOCK = 40.0  # a batch counts as no more than this multiple, so that one knock is no fault
FAINTER = 0.1  # under this share of its power the heartbeat has gone; in a silent scanner, under its square
# While the canceller learns a new response, its error can pass for a heart. So a heartbeat that has gone must
# be back for this long during a sequence. While the scanner is silent, it is believed SOONER times as fast.
GONE_S, SOONER = 10.0, 10
DEEPEST = 1e-3  # an output under this share of the reference's power is only the canceller's own error
LEVEL_BEATS = 10  # the heartbeat's power is a geometric mean over about this many


class LevelMonitor:
    def __init__(self, batch_s: float) -> None:
        self.fault: Condition | None = None  # while there is one, the output is no heartbeat
        self._batch_s = batch_s
        self._window: deque[float] = deque(maxlen=round(WINDOW_S / batch_s))
        self._sounds = self._window.copy()
        self._power = self._heart = 0.0  # the output's in the window, and at trusted beats
        self._gone_s = 0.0
        self._beats = 0

    def see_beat(self) -> None:
        if self._power:
            self._beats = min(self._beats + 1, LEVEL_BEATS)
            self._heart = self._power * (self._heart / self._power) ** (1 - 1 / self._beats)

    def relearn(self) -> None:
        self._heart, self._beats, self._gone_s = 0.0, 0, 0.0

    def see(self, reference_power: float, output_power: float) -> None:
        """Take one batch."""
        heart, window = self._heart, self._window
        window.append(min(output_power, KNOCK * heart) if heart else output_power)
        self._power = power = sum(window) / len(window)
        self._sounds.append(reference_power)
        sound = sum(self._sounds) / len(window)
        scanning = sound > FAINTER * heart
        least = heart * (FAINTER if scanning else FAINTER**2) or DEEPEST * sound
        self._gone_s = GONE_S if power < least else self._gone_s - self._batch_s * (1 if scanning else SOONER)
        if self._gone_s > 0:
            self.fault = Condition("unheard", "pad")
        elif power > heart * (CALM if self.fault else LOUDER) > 0:
            self.fault = Condition("unexplained", "pad")
        else:
            self.fault = None
