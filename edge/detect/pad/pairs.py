"""Two complexes in a cycle are two beats if they look alike, and one beat's two sounds if they do not."""

import numpy as np

from edge.detect.pad.frames import frames
from edge.detect.pad.history import inside
from edge.detect.pad.rhythm import SHORTEST
from edge.detect.pad.stats import TINY, Marks, around, correlation, peaks, quantile, slide
from edge.detect.pad.view import View

# A copy is compared from well before its mark, because ringing lacks the quiet that precedes a beat.
COPY = (frames(0.28), frames(0.15))
COPY_MATCH, COPY_HEIGHT = 0.82, 0.3
SYSTOLE = frames(0.48)  # the second sound comes sooner than this after the first
UNLIKE = 0.7


def add_premature(view: View, marks: Marks) -> Marks:
    """In bigeminy every other beat alone makes the steadier chain. This marks the rest."""
    if not len(marks):
        return marks
    mean = around(view.raw, marks, *COPY).mean(axis=0)
    heights = slide(view.raw, mean, COPY[0]) / (mean @ mean + TINY)
    tops = inside(view, peaks(heights, SHORTEST))
    tops = tops[(heights[tops] > COPY_HEIGHT) & (abs(tops[:, None] - marks).min(axis=1) > SHORTEST)]
    copies = tops[correlation(around(view.raw, tops, *COPY), mean) > COPY_MATCH]
    return np.sort(np.concatenate((marks, copies))) if 2 * len(copies) >= len(marks) else marks


def second_sounds(view: View, marks: Marks) -> Marks:
    """The indices of marks that trail another by one fixed short time, and look unlike the rest."""
    intervals = np.diff(marks)
    trailing = np.flatnonzero((intervals[:-1] < SYSTOLE) & (intervals[1:] > 1.2 * intervals[:-1]))
    if len(trailing) < max(3, len(marks) / 6):
        return trailing[:0]
    scatter = quantile(abs(intervals[trailing] - quantile(intervals[trailing])))
    first, second = (
        around(view.raw, marks[trailing + n], frames(0.1), frames(0.1)).mean(axis=0) for n in (0, 1)
    )
    return trailing + 1 if scatter <= 2 and correlation(first, second) < UNLIKE else trailing[:0]
