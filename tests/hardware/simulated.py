from edge.hardware.clock import Clock


class SimulatedClock(Clock):
    """Time passes only by waiting. `oversleep` maps a time to a stall that begins there."""

    def __init__(self):
        super().__init__(epoch=0.0)
        self.time_s = 0.0
        self.oversleep = {}

    def now(self):
        return self.time_s

    def sleep_until(self, time_s):
        self.time_s = max(self.time_s, time_s)
        if self.oversleep and (at_s := min(self.oversleep)) <= self.time_s:
            self.time_s += self.oversleep.pop(at_s)

    def spin_until(self, time_s):
        self.time_s = max(self.time_s, time_s)
