"""Waits for the MHD wave, learns it once, and then has the chosen method estimate it."""

from collections import deque
from typing import Literal

import numpy as np

from edge.dsp.types import Floats
from edge.magnet.removal.baseline import Baseline
from edge.magnet.removal.beats import Beats, Heartbeat
from edge.magnet.removal.follow import Follower
from edge.magnet.removal.template import fit_template
from edge.magnet.removal.traces import filled, match

Stage = Literal["outside", "learning", "cleaning"]
GLANCE_BEATS = 8  # enough to see that there is a wave
LEARNING_BEATS = 32
VISIBLE = 0.2  # of the QRS's height
STEADY = 0.12  # the most that the wave's size may change while it is learned
GROWN = 2.0  # the table has moved on when the wave grows by this factor
RESHAPED = 4.0  # or when the lasting remainder is this many times the wave


class Remover:
    def __init__(self, baseline: Baseline, method: str) -> None:
        self.beats = Beats(baseline)
        self.stage: Stage = "outside"
        self._follower = Follower(self.beats)
        self._lesson: deque[Heartbeat] = deque(maxlen=LEARNING_BEATS)
        self._done = -1  # the row of the last beat whose wave is final
        self.learned = []

    def push(self, rows: Floats) -> None:
        beats = self.beats
        beats.push(rows)
        for beat in beats.found:
            if self._done < beat.row <= beats.searched - len(beats.template):
                self._done = beat.row
                if beat.normal:
                    self._take(beat)

    def estimate(self, start: int, stop: int) -> Floats:
        return self.beats.waves(start, stop)

    def _take(self, beat: Heartbeat) -> None:
        beats = self.beats
        if self.stage != "cleaning":
            self._learn(beat)
        if self.stage != "outside":
            self._follower.refine(beat)
        lasting = np.linalg.norm(self._follower.lasting)
        if self.stage == "cleaning" and (beats.gain > GROWN or lasting > RESHAPED * np.linalg.norm(beats.template)):
            self.stage = "learning"
            self._lesson.clear()

    def _learn(self, beat: Heartbeat) -> None:
        beats, lesson = self.beats, self._lesson
        lesson.append(beat)
        while lesson and lesson[0].row < beats.ecg.oldest + len(beats.template):
            lesson.popleft()
        if len(lesson) < GLANCE_BEATS:
            return
        template = fit_template(beats, list(lesson))
        if np.abs(template).max() < VISIBLE * beats.baseline.height:
            self.stage = "outside"
            template[:] = 0
            while len(lesson) >= GLANCE_BEATS:
                lesson.popleft()
        elif len(lesson) == LEARNING_BEATS and self._steady(template):
            self.stage = "cleaning"
            self.learned.append(beat.row)
        else:
            self.stage = "learning"
        beats.template = template
        for later in beats.found:
            if later.row >= beat.row:
                later.wave = later.gain * template

    def _steady(self, template: Floats) -> bool:
        beats = self.beats
        head = beats.slope(template)[: beats.rows(0.35)]
        starts = [beat.row - beats.baseline.half for beat in self._lesson]
        sizes = [match(beats.slope(filled(beats.excess(s, s + len(head)))), head)[1][0] for s in starts]
        return bool(abs(np.mean(sizes[:6]) - np.mean(sizes[6:])) < STEADY)
