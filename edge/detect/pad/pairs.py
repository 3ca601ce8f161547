"""Two complexes in a cycle are two beats if they look alike, and one beat's two sounds if they do not."""

import numpy as np

from edge.detect.pad.frames import frames
from edge.detect.pad.history import inside
from edge.detect.pad.rhythm import SHORTEST
from edge.detect.pad.stats import TINY, Marks, around, correlation, peaks, quantile, slide
from edge.detect.pad.view import View

# A copy is compared from well before its mark, because ringing lacks the quiet that precedes a beat.
COPY = (frames(0.28), frames(0.15))
COPY_HEIGHT = 0.3
# Second sounds are common at the first of these times after a beat and rare at the second, and premature
# beats the reverse. So the sooner a complex comes, the closer it must correlate to count as a beat.
SYSTOLE, COPY_MATCH = (frames(0.33), frames(0.48)), (0.92, 0.8)


def add_premature(view: View, marks: Marks) -> Marks:
    """In bigeminy every other beat alone makes the steadier chain. This marks the rest."""
    if not len(marks):
        return marks
    mean = around(view.raw, marks, *COPY).mean(axis=0)
    heights = slide(view.raw, mean, COPY[0]) / (mean @ mean + TINY)
    tops = inside(view, peaks(heights, SHORTEST))
    tops = tops[(heights[tops] > COPY_HEIGHT) & (abs(tops[:, None] - marks).min(axis=1) > SHORTEST)]
    needed = np.interp(tops - marks[marks.searchsorted(tops) - 1], SYSTOLE, COPY_MATCH)
    copies = tops[correlation(around(view.raw, tops, *COPY), mean) > needed]
    return np.sort(np.concatenate((marks, copies))) if 2 * len(copies) >= len(marks) else marks


def drop_second_sounds(view: View, marks: Marks) -> Marks:
    """Without the marks that trail others by one fixed short time and look unlike them."""
    intervals = np.diff(marks)
    before_longer = np.flatnonzero(intervals[1:] > intervals[:-1])
    # At about 100 bpm the two silences are equally long, and the sounds merely alternate.
    for leading in (before_longer, np.arange(0, len(intervals), 2)):
        leading = leading[intervals[leading] < SYSTOLE[1]]
        if len(leading) < max(4, len(marks) / 6):
            continue
        usual = quantile(intervals[leading])
        if quantile(abs(intervals[leading] - usual)) > 2:
            continue
        if _unlike(view, marks[leading], marks[leading + 1], float(np.interp(usual, SYSTOLE, COPY_MATCH))):
            return np.delete(marks, leading + 1)
    return marks


def _unlike(view: View, first: Marks, second: Marks, needed: float) -> bool:
    """Whether two sets of complexes differ by more than the halves of each set do."""
    a, b, c, d = (
        around(view.raw, marks[n::2], *COPY).mean(axis=0) for marks in (first, second) for n in (0, 1)
    )
    within = np.sqrt(max(0.0, float(correlation(a, b))) * max(0.0, float(correlation(c, d))))
    return bool(within > 0.7 and (correlation(a, d) + correlation(b, c)) / 2 < needed * within)
