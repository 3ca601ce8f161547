"""Says whether a scan's pulses were right, by holding them against beats that are found with hindsight.

`report` calls `judge_scan`. Beside a running engine, this module is a process of its own, which listens at
the socket and prints a verdict for each scan: python -m edge.analysis.judge SOCKET
"""

import math
import os
import sys
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs
from msgspec.json import encode

from edge.analysis.hindsight import Places
from edge.analysis.marks import ReferenceBeats, surest_beats
from edge.analysis.scans import LOUDER, Scan, find_scans, noise_levels
from edge.analysis.score import ON_PURPOSE, WINDOW_S, best_lag, compare, to_nearest
from edge.channels import BEAT_SOURCES
from edge.dsp.types import Floats
from edge.engine.client import Client
from edge.errors import EngineError
from edge.formats.record import Channel, Note, Recording, notes_of, shifted
from edge.gate.events import Trigger
from edge.messages import HISTORY_S, Event, Samples, ScanVerdict, StreamInfo, Subscribe, Telemetry, Triggered

LEAD_S = 1.0  # The pulse that began a triggered scan came up to this long before its first sign.
CONTEXT_S = 75  # The beat's shape and the sensor's usual lag are also learned from so long before a scan.
LAGS_S = (-0.6, 1.2)  # One sensor's beat may lag another's by this much.
SAME_SENSOR_LAGS_S = {"ecg": (-0.05, 0.05), "ppg": (-0.15, 0.15)}
PAD_WINDOW_S = 0.04  # A pad's waves lie close together, but a PPG is too rough a reference for this window.
HOLE = 2.2  # A reference lacks a beat if it pauses for so many intervals, which no ectopic beat does.
SURE_QUALITY = 0.98  # A pulse on a beat that hindsight doubts must be this likely to be right.
KEPT_S = 3600  # So much of the live signals is kept, which takes 23 MB with every sensor.
JUDGED = (*BEAT_SOURCES, "pad_ref")


def judge_scan(
    record: Recording,
    scan: Scan,
    number: int,
    triggers: Sequence[Trigger],
    marks: ReferenceBeats | None = None,
) -> tuple[ScanVerdict, ReferenceBeats | None]:
    """Returns the verdict and its reference, which is `marks` or else the surest beats during the scan."""
    start_s, stop_s = scan.start_s - LEAD_S, scan.stop_s
    around = [it for it in triggers if start_s - CONTEXT_S <= it.pulse_s <= stop_s and it.source != "test"]
    sent = [it for it in around if it.pulse_s >= start_s and not it.reason]
    verdict = ScanVerdict(number, scan.start_s, stop_s, "unchecked", "no pulses were sent", len(sent))
    if not sent:
        return verdict, None
    counted = f"{len(sent)} pulse{'s' * (len(sent) > 1)}"
    if not (sent := [it for it in sent if it.source != "breath"]):
        return structs.replace(verdict, reason=f"{counted} on the breath, which are not checked"), None
    marks = marks or _reference(record, sent[0].source, (start_s - LEAD_S, stop_s))
    if not marks or len(marks.times_s) < 2:
        return structs.replace(verdict, reason=f"{counted}, but no beats were found to check them by"), None
    pulses_s = np.array([it.pulse_s if it.edge_s is None else it.edge_s for it in sent])
    beats, misses_s = _own_beats(sent, around, marks)
    lag_s = float(np.quantile(pulses_s - marks.times_s[beats], 0.5, method="lower"))
    slips_s = to_nearest(marks.times_s, pulses_s - lag_s)
    if (predicted := np.array([it.predicted for it in sent])).any():
        # A predicted pulse is aimed at a share of the interval that follows its beat.
        intervals_s = np.diff(marks.times_s).take(beats, mode="clip")
        shares = (pulses_s - marks.times_s[beats]) / intervals_s
        slips_s = np.where(predicted, (shares - np.median(shares[predicted])) * intervals_s, slips_s)
    windows_s = [PAD_WINDOW_S if it.source == "pad" and marks.role != "ppg" else WINDOW_S for it in sent]
    doubtful = (np.abs(misses_s) > windows_s) | (np.abs(slips_s) > WINDOW_S)
    if len(marks.unsure):
        # The live detector may vouch for a beat that hindsight is unsure of, but not for most of a scan.
        weak = np.array([it.quality < SURE_QUALITY for it in sent]) | (marks.unsure[beats].mean() > 0.5)
        doubtful |= marks.unsure[beats] & weak
    spared_s = [it.pulse_s for it in around if it.reason in (*ON_PURPOSE, "disarmed")]
    found = compare(marks.times_s, pulses_s, start_s, stop_s, 2 * WINDOW_S, lag_s, withheld_s=spared_s)
    missed = found.score.fn
    verdict = structs.replace(verdict, doubtful_s=tuple(pulses_s[doubtful].tolist()), missed=missed)
    if not doubtful.any():
        lost = f"; {missed} beat{'s' * (missed > 1)} missed" * bool(missed)
        return structs.replace(verdict, outcome="good", reason=f"{counted}, all on time{lost}"), marks
    seconds = list(dict.fromkeys(f"{max(0, time_s - scan.start_s):.0f}" for time_s in verdict.doubtful_s))
    when = f"at {', '.join(seconds)} s" if len(seconds) <= 3 else f"from {seconds[0]} to {seconds[-1]} s"
    reason = f"{doubtful.sum()} doubtful pulse{'s' * int(doubtful.sum() > 1)} {when}: repeat"
    return structs.replace(verdict, outcome="repeat", reason=reason), marks


def _reference(record: Recording, source: str, span_s: tuple[float, float]) -> ReferenceBeats | None:
    """The first sensor whose beats are all sure and leave no hole, or else the one with the surest beats.

    The ECG comes first, because its beats are the sharpest, and it may be independent of the source.
    """
    roles = dict.fromkeys(("ecg", source, "ppg", "pad"))
    for role in roles:
        if (marks := surest_beats(record, [role], span_s)) and not marks.unsure_share(*span_s):
            inside_s = marks.times_s[(marks.times_s > span_s[0]) & (marks.times_s < span_s[1])]
            intervals_s = np.diff([span_s[0], *inside_s, span_s[1]])
            if intervals_s.max() < HOLE * np.median(intervals_s):
                return marks
    return surest_beats(record, roles, span_s)


def _own_beats(sent: list[Trigger], around: list[Trigger], marks: ReferenceBeats) -> tuple[Places, Floats]:
    """For each pulse, the reference beat that its own beat stands for, and how far it lies from that one.

    A sensor's lag is taken from before the scan too, so that a scan that is steadily on a wrong wave shows.
    """
    lags_s = {}
    for source, wave in {(it.source, it.wave) for it in sent}:
        beats_s = np.array([it.beat_s for it in around if (it.source, it.wave) == (source, wave)])
        possible_s = SAME_SENSOR_LAGS_S.get(source, LAGS_S) if source == marks.role else LAGS_S
        lags_s[source, wave] = best_lag(marks.times_s, beats_s, lags_s=possible_s)
    times_s = np.array([it.beat_s - lags_s[it.source, it.wave] for it in sent])
    misses_s = to_nearest(marks.times_s, times_s)
    return np.searchsorted(marks.times_s, times_s - misses_s - 1e-6), misses_s


class LiveJudge:
    """Keeps one patient's signals from `since_s` on, and judges each scan once it has ended.

    A judge that takes over from a failed one goes on counting from `last`.
    """

    def __init__(
        self, streams: Sequence[StreamInfo], since_s: float, last: ScanVerdict | None = None
    ) -> None:
        self._number, self._done_s = (last.number + 1, last.stop_s) if last else (1, since_s)
        self._running = False
        self._rates_hz = {name: it.rate_hz for it in streams for name in it.channels if name in JUDGED}
        # All that is kept counts from this whole second of the engine's time, which is a row of each stream.
        self._zero_s, self._seconds = math.ceil(since_s), 0
        self._samples = {name: array("f") for name in self._rates_hz}
        self._levels = {role: np.empty((0, 2)) for role in LOUDER if role in self._samples}
        self._triggers: list[Trigger] = []
        self._notes: list[Note] = []

    def take(self, message: Telemetry) -> Iterator[ScanVerdict]:
        """Yields what this message reveals: that a scan is running, or its verdict."""
        match message:
            case Triggered():
                self._triggers.append(shifted(message.trigger, -self._zero_s))
                self._notes += [note for note in notes_of(self._triggers[-1:]) if note.kind == "pulse"]
            case Event(kind="sync" | "marker"):
                self._notes.append(Note(message.time_s - self._zero_s, message.kind, message.text))
            case Samples():
                first = round((message.start_s - self._zero_s) * message.rate_hz)
                for name, values in zip(message.channels, message.array().T, strict=True):
                    if (held := self._samples.get(name)) is not None:
                        held.extend([math.nan] * (first - len(held)))
                        held.extend(values[len(held) - first :].tolist())
                held_s = (len(it) / self._rates_hz[name] for name, it in self._samples.items())
                if (seconds := int(min(held_s, default=0))) > self._seconds:
                    yield from self._look(seconds)

    def _look(self, seconds: int) -> Iterator[ScanVerdict]:
        for role, levels in self._levels.items():
            latest = noise_levels(self._record(self._seconds, seconds).roles[role], role)
            self._levels[role] = np.concatenate((levels, latest))
        self._seconds = seconds
        for scan in find_scans(replace(self._record(0, seconds), notes=self._notes), self._levels):
            if self._zero_s + scan.start_s < self._done_s:
                continue
            if scan.ended:
                yield (verdict := self._judge(scan))
                self._number, self._done_s, self._running = self._number + 1, verdict.stop_s, False
            elif not self._running:
                self._running = True
                yield ScanVerdict(self._number, self._zero_s + scan.start_s, self._zero_s + scan.stop_s)
        if seconds > KEPT_S:
            self._forget(KEPT_S // 4)

    def _judge(self, scan: Scan) -> ScanVerdict:
        first_s = max(0, math.floor(scan.start_s - CONTEXT_S))
        scan = scan._replace(start_s=scan.start_s - first_s, stop_s=scan.stop_s - first_s)
        triggers = [shifted(it, -first_s) for it in self._triggers if it.pulse_s > first_s]
        verdict, _ = judge_scan(self._record(first_s, self._seconds), scan, self._number, triggers)
        times_s = np.add(self._zero_s + first_s, (scan.start_s, scan.stop_s, *verdict.doubtful_s)).tolist()
        return structs.replace(verdict, start_s=times_s[0], stop_s=times_s[1], doubtful_s=tuple(times_s[2:]))

    def _record(self, start_s: int, stop_s: int) -> Recording:
        def channel(name: str) -> Channel:
            rate_hz, held = self._rates_hz[name], self._samples[name]
            whole = Channel(name, rate_hz, round(stop_s * rate_hz), lambda a, b: np.array(held[a:b], float))
            return whole.shifted(-round(start_s * rate_hz))

        roles = {name: channel(name) for name in self._samples}
        return Recording(Path("the engine"), list(roles.values()), roles)

    def _forget(self, seconds: int) -> None:
        for name, held in self._samples.items():
            del held[: round(seconds * self._rates_hz[name])]
        self._levels = {role: levels[seconds:] for role, levels in self._levels.items()}
        self._triggers = [shifted(it, -seconds) for it in self._triggers if it.pulse_s > seconds]
        self._notes = [it._replace(time_s=it.time_s - seconds) for it in self._notes if it.time_s > seconds]
        self._zero_s, self._seconds = self._zero_s + seconds, self._seconds - seconds


def main(socket: str) -> None:
    """Ends when the engine does."""
    os.nice(10)
    with suppress(EngineError, BrokenPipeError), Client(socket, timeout_s=30) as client:
        status = client.ask(Subscribe(("samples", "events"), HISTORY_S))
        judge = LiveJudge(status.streams, max(0.0, status.time_s - HISTORY_S), status.last_scan)
        while True:
            message = client.receive()
            if isinstance(message, Event) and message.kind == "new_patient":
                judge = LiveJudge(status.streams, message.time_s)
            for verdict in judge.take(message):
                os.write(sys.stdout.fileno(), encode(verdict) + b"\n")


if __name__ == "__main__":
    main(sys.argv[1])
