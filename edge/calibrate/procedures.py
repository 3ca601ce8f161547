"""The guided measurements, from a running box or a recording to a result."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.analysis.replay import replay
from edge.analysis.score import reference_beats
from edge.calibrate import loopback, response, tube
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.budget import load_preset
from edge.calibrate.capture import Measurement, RawTrace, Refusal
from edge.calibrate.delay import Delay, estimate
from edge.calibrate.guide import UNPLUG, Guide
from edge.calibrate.results import Result, new_result
from edge.detect.events import Beat, Health
from edge.detect.settings import DetectSettings
from edge.errors import SettingsError
from edge.formats.record import Channel, Recording
from edge.gate.settings import GateSettings
from edge.messages import HISTORY_S, GetStatus

LOCK_S = 30.0  # a source that has not locked by then has no usable signal
MOST_S = 600.0  # of a recording of taps, steps or a sweep


class Measured(NamedTuple):
    result: Result
    delay: Delay | None  # with the traces, for the plot
    traces: dict[str, RawTrace]


def _listen(box: BoxUnderTest, guide: Guide, seconds: float, locked: str | None = None) -> Measurement:
    if locked:
        with box.listen(1.0) as listener:
            listener.wait(LOCK_S, lambda: listener.status.sources[locked].state == "locked")
            if (state := listener.status.sources[locked].state) != "locked":
                raise Refusal(f"the {locked} is still {state} after {LOCK_S:g} s; check the sensor")
    guide.say(f"Listening for {seconds:g} s.")
    with box.listen() as listener:
        listener.wait(seconds)
        return listener.capture()


def _delay(found: Delay, beats: Sequence[Beat], output_ms: float, **fields: Any) -> Result:
    hopped = len({beat.wave for beat in beats}) > 1
    notes = ("the fiducial moved during the measurement; the beats of one were used",) * hopped
    return new_result("delay", values=found.figures() | {"output_ms": output_ms}, notes=notes, **fields)


def _offset(capture: Measurement, source: str) -> tuple[Delay, list[Beat]]:
    ecg = capture.trace("ecg")
    channel = Channel.of("ecg", ecg.rate_hz, ecg.samples)
    r_s = ecg.start_s + reference_beats(Recording(Path("the engine"), [channel], {"ecg": channel}))
    beats = [beat for beat in capture.beats if beat.source == source]
    return estimate(r_s, beats, source), beats


def _listen_until_enough(box: BoxUnderTest, source: str, seconds: float) -> Measurement:
    """Begin with the past that the engine holds, and stop as soon as that gives a result."""
    with box.listen(past_s=HISTORY_S) as listener:
        for _ in range(math.ceil(seconds)):
            listener.wait(1.0)
            with suppress(Refusal):
                _offset(listener.capture(), source)
                break
        return listener.capture()


def delay_live(box: BoxUnderTest, source: str, seconds: float, guide: Guide, quick: bool = False) -> Measured:
    """It only listens, so it can run beside a scan."""
    output_ms = box.stream(source).latency_ms
    guide.say("Keep the patient still, with the ECG on, outside the bore.")
    capture = _listen_until_enough(box, source, seconds) if quick else _listen(box, guide, seconds, source)
    found, beats = _offset(capture, source)
    current = box.ask(GetStatus()).sources[source].wave == found.wave
    fiducial = box.fiducials[source] - (not current)
    origin = {"source": source, "detector": getattr(box.settings.detect, source), "wave": fiducial}
    heard = capture.traces.get(f"{source}_clean") or capture.trace(source)
    result = _delay(found, beats, output_ms, method="live", box=box, **origin)
    return Measured(result, found, {"ecg": capture.trace("ecg"), source: heard})


def delay_recorded(record: Recording, source: str, detect: DetectSettings) -> Measured:
    """The source is replayed as `padgate replay` would replay it."""
    beats, locked = [], False
    for event in replay(record, GateSettings(source=source), detect):
        if isinstance(event, Health) and event.source == source:
            locked = event.state == "locked"
        elif isinstance(event, Beat) and event.source == source and locked and not event.reason:
            beats.append(event)
    found = estimate(reference_beats(record), beats, source)
    streams = record.live.header.streams if record.live else ()
    output_ms = next((info.latency_ms for info in streams if source in info.channels), 0.0)
    origin = {"source": source, "detector": getattr(detect, source), "wave": found.wave}
    span_s = max(0.0, found.r_s[0] - 1, found.r_s[-1] - MOST_S), found.r_s[-1] + 2
    traces = {name: RawTrace.of(record.need(name), *span_s) for name in ("ecg", source)}
    return Measured(_delay(found, beats, output_ms, method="recording", box=None, **origin), found, traces)


def delay_preset(name: str, source: str | None, box: BoxUnderTest | None, why: str = "") -> Measured:
    preset = load_preset(name, source)
    note = f"this is an estimate from the preset {Path(name).stem}, not a measurement{why}"
    origin = {"source": preset.source, "wave": box.fiducials.get(preset.source, 0) if box else 0}
    result = new_result("delay", "preset", preset.figures(), box, estimate=True, notes=(note,), **origin)
    return Measured(result, None, {})


def loopback_live(box: BoxUnderTest, channels: Sequence[str], guide: Guide) -> Result:
    units = {name: box.stream(name).unit for name in channels or box.settings.channels}
    box.need_disarmed()
    # Unless the inputs are named, one of each kind stands as the example.
    examples = channels or {unit: name for name, unit in reversed(units.items())}.values()
    guide.ask(f"{UNPLUG} Wire {', and '.join(map(box.line_cable, examples))}.")
    guide.say("Sending test pulses for 12 s.")
    values = {"gate.width_ms": loopback.WIDTH_MS, "gate.polarity": "high"} | box.cable(channels)
    capture = box.test_pulses(values, loopback.PULSES_EACH, loopback.INTERVALS_MS)
    found = loopback.paths(capture, dict.fromkeys(units, bool(channels)))
    guide.say("Take the loopback cable off again.")
    return new_result("loopback", "test pulses", loopback.figures(found, units), box)


def tube_length(length_m: float, temperature_c: float, box: BoxUnderTest | None) -> Result:
    notes = ("at the speed of sound in free air; a narrow or soft tube is slower, which --tap shows",)
    return new_result("tube", "length", tube.from_length(length_m, temperature_c), box, notes=notes)


def tube_live(box: BoxUnderTest, seconds: float, guide: Guide) -> Result:
    if "pad_ref" not in box.settings.channels:
        raise SettingsError("a tap needs the reference microphone too; with a mono card, give --length-m")
    box.need_disarmed()
    guide.ask(
        "Take the tube off the reference microphone, and lay the empty pad against it. "
        "Tap the pad beside it once a second."
    )
    capture = _listen(box, guide, seconds)
    values = tube.from_taps(capture.trace("pad"), capture.trace("pad_ref"))
    guide.say("Put the reference tube back.")
    return new_result("tube", "tap", values, box)


def tube_recorded(record: Recording) -> Result:
    values = tube.from_taps(*(RawTrace.of(record.need(name), 0, MOST_S) for name in ("pad", "pad_ref")))
    return new_result("tube", "tap", values, None)


def _response(trace: RawTrace, method: str, box: BoxUnderTest | None) -> Result:
    corner_hz = response.corner_from_sweep(trace) if method == "sweep" else response.corner_from_steps(trace)
    values, warnings = response.verdict(corner_hz)
    return new_result("response", method, values, box, notes=tuple(warnings))


def response_live(box: BoxUnderTest, method: str, seconds: float, guide: Guide) -> Result:
    box.stream("pad")
    box.need_disarmed()
    if method == "sweep":
        guide.ask(
            f"Wire a generator to the pad input, and set it to sweep a 0.3 Vpp sine from 0.1 to 40 Hz, "
            f"logarithmically, in {seconds:g} s, over and over."
        )
        capture = _listen(box, guide, seconds)
    else:
        guide.ask(f"{UNPLUG} Wire {box.line_cable('pad')}.")
        guide.say("Sending test pulses for 7 s.")
        values = {"gate.width_ms": 500.0, "gate.polarity": "high"} | box.cable(["pad"])
        capture = box.test_pulses(values, 5, (1000.0,))
    return _response(capture.trace("pad"), method, box)


def response_recorded(record: Recording, method: str) -> Result:
    return _response(RawTrace.of(record.need("pad"), 0, MOST_S), method, None)
