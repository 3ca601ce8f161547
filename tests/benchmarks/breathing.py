"""Scores breath detection and the breathing windows, on real belts, on pads and on the simulator.

python -m tests.benchmarks.breathing CORPUS [belts] [pads] [simulator] [--write]
"""

from itertools import pairwise

import numpy as np
import wfdb
from scipy import signal

from edge.analysis.score import pair
from edge.channels import Stream
from edge.detect.breath.events import Breath
from edge.detect.settings import DetectSettings
from edge.gate.settings import GateSettings
from edge.hardware.settings import VirtualSettings
from edge.pipeline import Pipeline
from edge.sim.beats import Patient
from edge.sim.world import World
from tests.benchmarks.tables import run_parts
from tests.corpus import read_signals
from tests.gate.drive import Drive

MATCH_S = 1.0
SHARE = GateSettings().breath_window_percent / 100
MODES = ("end-expiration", "end-inspiration", "respiratory")


def events_of(signals, rate_hz, **settings):
    """`signals` maps each stream's channels to its samples."""
    streams = [Stream(names, rate_hz) for names in (*signals, ("ppg",))]  # the gate wants a source of beats
    pipeline = Pipeline(streams, GateSettings(source="auto", **settings), DetectSettings())
    return pipeline.detect({names[0]: x.reshape(len(x), -1) for names, x in signals.items()})


def smooth(x, rate_hz, corner_hz=1.0):
    return signal.sosfiltfilt(signal.butter(2, corner_hz, fs=rate_hz, output="sos"), x)


def heights(chest, rate_hz, marks_s):
    """Offline: each sample's height between the trough and the peak of its own half breath, 0 to 1."""
    height, reach = np.full(len(chest), np.nan), round(0.4 * rate_hz)
    for start, stop in pairwise(np.round(marks_s * rate_hz).astype(int)):
        low = start + chest[start:stop].argmin()
        for part, top in (
            (slice(start, low), chest[max(0, start - reach) : low + 1].max()),
            (slice(low, stop), chest[low : stop + reach].max()),
        ):
            height[part] = (chest[part] - chest[low]) / max(top - chest[low], 1e-12)
    return height


def counts(events, marks_s, start_s, stop_s):
    """Pairs, breaths found and breaths marked, from `start_s` to `stop_s`."""
    found_s = np.array([e.peak_s for e in events if isinstance(e, Breath) and e.peak_s is not None])
    found_s, marks_s = (t[(t >= start_s) & (t < stop_s)] for t in (found_s, marks_s))
    return np.array([len(pair(marks_s, found_s, MATCH_S).found), len(found_s), len(marks_s)])


def f1(total):
    return 200 * total[0] / (total[1] + total[2])


def placed(events, height, rate_hz, mode, source, start_s):
    """Pulses inside the window, in the right half of the breath and in all; then triggers in all."""
    triggers = [t for t in Drive(events, mode=mode, source=source).until().triggers if t.pulse_s >= start_s]
    rows = np.array([round(t.pulse_s * rate_hz) for t in triggers if not t.reason], dtype=int)
    found = height[rows[rows < len(height)]]
    found = found[np.isfinite(found)]
    depth = 1 - found if mode == "end-inspiration" else found
    return np.array([(depth < SHARE).sum(), (depth < 0.5).sum(), len(depth), len(triggers)])


def shares(total):
    return f"{100 * total[0] / max(total[2], 1):.0f}", f"{100 * total[2] / max(total[3], 1):.0f}"


def belts(corpus):
    found, pulses, each = 0, dict.fromkeys(MODES, 0), {mode: [] for mode in MODES}
    for header in sorted((corpus / "ppg").glob("*.hea")):
        stem = str(header.with_suffix(""))
        record = read_signals(stem, channel_names=["ecg", "resp"])
        (ecg, resp), rate_hz = record.values.T, record.fs
        marks_s = wfdb.read_annotations(stem, annotator="breath").sample / rate_hz
        height = heights(smooth(resp, rate_hz), rate_hz, marks_s)
        beats = events_of({("ecg",): ecg}, rate_hz)
        for mode in MODES:
            breaths = events_of({("resp",): resp}, rate_hz, mode=mode)
            result = placed(beats + breaths, height, rate_hz, mode, "ecg", 15.0)
            pulses[mode] += result
            each[mode].append(100 * result[0] / max(result[2], 1))
        found += counts(breaths, marks_s, 15.0, len(resp) / rate_hz - 3)
    yield "mode", "breath F1 %", "in the window %", "sent %", "worst record %"
    for mode in MODES:
        yield f"`{mode}`", f"{f1(found):.1f}", *shares(pulses[mode]), f"{min(each[mode]):.0f}"


def pads(corpus):
    """The breathing that was added to these records is not kept, so it is read off the pad offline."""
    found = 0
    for header in sorted((corpus / "pad-scanner").glob("*.hea")):
        record = read_signals(str(header.with_suffix("")))
        chest = smooth(smooth(record.values[:, 0], record.fs, 0.5), record.fs, 0.5)
        marks_s = signal.find_peaks(chest, prominence=np.subtract(*np.percentile(chest, [75, 25])))[0]
        events = events_of({("pad", "pad_ref"): record.values}, record.fs, pad_highpass_hz=0)
        found += counts(events, marks_s / record.fs, 40.0, len(chest) / record.fs - 5)
    usable = []
    for header in sorted((corpus / "pad-bed").glob("*.hea")):
        record = read_signals(str(header.with_suffix("")), channel_names=["pad"])
        breaths = [e for e in events_of({("pad",): record.values}, record.fs) if isinstance(e, Breath)]
        usable += [(a.usable, b.time_s - a.time_s) for a, b in pairwise(breaths) if a.time_s > 40]
    states, spans_s = np.array(usable).T
    yield "pad-scanner (a plain sine): breath F1", "pad-bed (no baseline): usable time"
    yield f"{f1(found):.1f}%", f"{np.average(states, weights=spans_s):.0%}"


def simulator(_, seconds=240, rate_hz=500):
    yield "card", "from", "breath F1 %", "in the window %", "sent %"
    for name, corner_hz, told_hz, steep in (
        ("3.7 Hz, set", 3.7, 3.7, False),
        ("3.7 Hz, left at 0.3", 3.7, 0.3, False),
        ("no baseline", 0.3, 0.3, True),
    ):
        found, pulses, origins = 0, 0, set()
        for seed, heart_bpm, breath_bpm in ((1, 60, 10), (2, 72, 14), (3, 90, 20)):
            virtual = VirtualSettings(seed, heart_bpm, breath_bpm, sound_highpass_hz=corner_hz)
            pad = World(virtual).feed(("pad", "pad_ref"), rate_hz).read(seconds * rate_hz)
            if steep:
                pad = signal.sosfilt(signal.butter(6, 1.5, "high", fs=rate_hz, output="sos"), pad, axis=0)
            chest = Patient(heart_bpm, breath_bpm, seed).breath(np.arange(len(pad)) / rate_hz)
            marks_s = signal.find_peaks(chest, prominence=1)[0] / rate_hz
            events = events_of({("pad", "pad_ref"): pad}, rate_hz, pad_highpass_hz=told_hz)
            found += counts(events, marks_s, 60.0, seconds - 5)
            pulses += placed(events, heights(chest, rate_hz, marks_s), rate_hz, MODES[0], "pad", 60.0)
            origins |= {e.origin for e in events if isinstance(e, Breath) and e.usable and e.time_s > 60}
        yield name, ", ".join(sorted(origins)), f"{f1(found):.1f}", *shares(pulses)


if __name__ == "__main__":
    run_parts(__doc__, (belts, pads, simulator))
