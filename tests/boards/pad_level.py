"""How weak a heartbeat is followed in the preamplifier's noise: python -m tests.boards.pad_level

The beats are real, from a bed's load cells, and are scaled to a pressure. The noise is calculated from the
data sheets. The card's own noise is a tenth of it, and is left out.
"""

import numpy as np
import wfdb
from scipy.signal import resample_poly

from edge.analysis.score import score
from edge.api import DetectSettings, GateSettings, Pipeline, Stream, Trigger, open_record
from tests.conftest import corpus_folder

RATE_HZ, LEARNING_S = 500, 15
ACCEPTED_PA = 1  # the least that boards/pad.md asks of a pad
LEVELS_PA = (0.1, 0.2, 0.3, 0.5, 1, 2, 10)
SENSOR_V_PER_PA = 2.25e-6  # MPX2010 at 9 V
FULL_SCALE_PA = 580
# Per root hertz: the INA128's 8 nV and the 7 nV of the sensor's 3 kohms. Its excess noise is unknown.
WHITE_V = np.hypot(8e-9, 7e-9)
FLICKER_V = 10e-9  # at 1 Hz; with the white part it makes the INA128's 0.2 uV p-p from 0.1 to 10 Hz
HIGHPASS_HZ = 0.3  # the WM8731 card's, above the preamplifier's own


def noise_pa(count, random):
    hz = np.fft.rfftfreq(count, 1 / RATE_HZ)
    density_v = np.sqrt((WHITE_V**2 * hz**2 + FLICKER_V**2 * hz) / (hz**2 + HIGHPASS_HZ**2))
    white = np.fft.rfft(random.standard_normal(count))
    return np.fft.irfft(white * density_v, count) * np.sqrt(RATE_HZ / 2) / SENSOR_V_PER_PA


def follow(header, level_pa, seconds=150):
    """The score of one record whose mean beat is `level_pa` from peak to peak."""
    channel, marks = open_record(header).roles["pad"], wfdb.read_annotations(header.with_suffix(".atr"))
    pad = resample_poly(channel.read(0, round(seconds * channel.rate_hz)), RATE_HZ, round(channel.rate_hz))
    r_s = marks.sample[marks.sample < (seconds - 1) * marks.fs] / marks.fs
    mean_beat = pad[(RATE_HZ * r_s[:, None]).astype(int) + np.arange(RATE_HZ * 6 // 10)].mean(axis=0)
    random = np.random.default_rng(0)
    rows = np.column_stack([noise_pa(len(pad), random) for _ in range(2)])
    rows[:, 0] += level_pa * pad / np.ptp(mean_beat)
    gate = GateSettings(armed=True, source="pad")
    pipeline = Pipeline([Stream(("pad", "pad_ref"), RATE_HZ)], gate, DetectSettings())
    events = pipeline.run({"pad": rows / FULL_SCALE_PA})
    pulses_s = np.array([it.pulse_s for it in events if isinstance(it, Trigger) and not it.reason])
    r_s = r_s[r_s > LEARNING_S]
    return score(r_s, pulses_s[(pulses_s > r_s[0]) & (pulses_s < r_s[-1] + 0.6)], window_s=0.05)


def main():
    headers = sorted((corpus_folder() / "pad-bed").glob("*.hea"))
    if not headers:
        raise SystemExit("it needs the corpus; set PADGATE_CORPUS to its folder")
    print("| mean beat, Pa p-p | beats with a pulse, % | wrong pulses | jitter, ms |\n|---|---|---|---|")
    for level_pa in LEVELS_PA:
        scores = [follow(header, level_pa) for header in headers]
        hit, wrong, missed = np.sum([(it.tp, it.fp, it.fn) for it in scores], axis=0)
        jitters_ms = [it.jitter_ms for it in scores if it.tp > 1]
        jitter = f"{np.median(jitters_ms):.1f}" if jitters_ms else ""
        print(f"| {level_pa:g} | {100 * hit / (hit + missed):.0f} | {wrong} | {jitter} |")


if __name__ == "__main__":
    main()
