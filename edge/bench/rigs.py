"""What a step runs on: the virtual board in simulated time, or an engine with a cable or a generator."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import Any

import msgspec
import numpy as np
from gpiozero.pins.mock import MockFactory

from edge import messages as m
from edge import schema
from edge.bench.plan import Step
from edge.calibrate.box import QUIET_S, BoxUnderTest
from edge.calibrate.capture import Measurement, RawTrace, Refusal
from edge.engine import layout
from edge.engine.settings import Settings
from edge.errors import SettingsError
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.hardware.line import TriggerLine
from edge.pipeline.pipeline import Pipeline
from edge.sim.devices.offline import Generator, sample
from edge.sim.output import Speaker
from edge.sim.signal import PLAIN

# An amplitude of 1 at an input, by its unit. Five times this still fits the ADC about half its supply.
LEVELS = {"FS": 0.1, "V": 0.3}
OUTPUT_LEVEL = 0.1  # of the full scale of the card that plays through a cable
TAIL_S = 0.5  # for the last pulse to come out


def plain_gate(source: str, generator: bool) -> dict[str, Any]:
    """The settings that give a pulse at once for every beat. The pulse's form and the offsets are kept.

    `generator` is for a plain wave; what is shaped like a heartbeat goes through the real detector.
    """
    plain = msgspec.structs.asdict(GateSettings()) | {"source": source}
    kept = ("armed", "width_ms", "polarity", "offset_ms", "spread_ms", "estimated")
    return {f"gate.{key}": value for key, value in plain.items() if not key.endswith(kept)} | {
        "detect.generator": generator
    }


def start_afresh(box: BoxUnderTest, values: dict[str, Any], armed: bool) -> None:
    box.ask(m.NewPatient())  # which ends the bench mode too
    box.ask(m.Set(values | {"gate.armed": armed}))


class LiveRig:
    """Without a `speaker`, the signal is expected from an outside generator."""

    def __init__(self, box: BoxUnderTest, speaker: Speaker | None = None) -> None:
        self.box = box
        self._speaker = speaker

    def play(self, step: Step) -> Measurement:
        """The step's learning time and then one lap of its signal, with the gate armed."""
        box, values = self.box, plain_gate(step.input, step.kind in PLAIN)
        with box.borrowed(values), self._playing(step) as seconds:
            start_afresh(box, values, step.check == "beats")
            with box.listen() as listener:
                listener.wait(seconds)
                return listener.capture()

    def test_pulses(
        self, channel: str, values: Mapping[str, Any], count: int, intervals_ms: Sequence[float]
    ) -> Measurement:
        """The trigger output is wired to `channel`."""
        return self.box.test_pulses(values, count, intervals_ms)

    @contextmanager
    def _playing(self, step: Step) -> Iterator[float]:
        synth = step.synth(OUTPUT_LEVEL)
        seconds = step.learning_s + synth.seconds + TAIL_S
        if self._speaker is None:
            yield seconds
            return
        stop, begun = Event(), Event()

        def stopped() -> bool:
            begun.set()
            return stop.is_set()

        with ThreadPoolExecutor(1) as pool:
            playing = pool.submit(self._speaker.play, synth, seconds + 30, -step.learning_s, stopped)
            playing.add_done_callback(lambda _: begun.set())
            try:
                begun.wait()
                if playing.done():
                    playing.result()
                yield seconds
            finally:
                stop.set()
        if underruns := playing.result():
            raise Refusal(f"the sound output ran dry {underruns} times; stop other programs")


class SimulatedRig:
    """The virtual board, the real pipeline and the real line, without the drivers and the loop's timing."""

    def __init__(self, settings: Settings) -> None:
        if settings.virtual is None:
            raise SettingsError(
                f"board {settings.name!r} is real; test it with --via cable or --via generator"
            )
        if settings.virtual.faults or settings.virtual.record:
            raise SettingsError("simulated time has no virtual.faults or virtual.record; leave them out")
        self.box = BoxUnderTest(settings)

    def play(self, step: Step) -> Measurement:
        settings, info = self.box.settings, self.box.stream(step.input)
        synth = step.synth(LEVELS[info.unit])
        heard = info.channels if step.check == "beats" else settings.channels
        generator = Generator(synth, step.learning_s, info.channels)
        capture = self._record(heard, step.learning_s + synth.seconds + TAIL_S, generator=generator)
        if step.check == "beats":
            armed = schema.changed(
                settings, plain_gate(step.input, step.kind in PLAIN) | {"gate.armed": True}
            )
            streams = [stream for stream in layout.streams(settings) if stream.channels == info.channels]
            rows = np.column_stack([capture.traces[name].samples for name in info.channels])
            events = Pipeline(streams, armed.gate, armed.detect).run({streams[0].name: rows})
            capture.triggers = [event for event in events if isinstance(event, Trigger)]
        return capture

    def test_pulses(
        self, channel: str, values: Mapping[str, Any], count: int, intervals_ms: Sequence[float]
    ) -> Measurement:
        settings, pins = schema.changed(self.box.settings, values), MockFactory()
        line, pin = TriggerLine(settings.line, settings.gate.polarity, pins), pins.pin(settings.line.pin)
        starts_s = (QUIET_S + np.cumsum(np.repeat(intervals_ms, count)) / 1e3).tolist()
        edges = [(-QUIET_S, pin.state)]
        for start_s in starts_s:
            for at_s, switch in ((start_s, line.on), (start_s + settings.gate.width_ms / 1e3, line.off)):
                switch()
                edges.append((at_s, pin.state))
        line.close()
        capture = self._record([channel], edges[-1][0] + QUIET_S, edges=edges)
        capture.triggers = [Trigger("test", at_s, at_s, at_s) for at_s in starts_s]
        return capture

    def _record(self, channels: Sequence[str], seconds: float, **wiring: Any) -> Measurement:
        traces = {}
        for name, samples in sample(self.box.settings, channels, seconds, **wiring).items():
            info = self.box.stream(name)
            traces[name] = RawTrace(samples, info.rate_hz, 0.0, info.filter_delay_ms, info.unit)
        return Measurement(0.0, seconds, traces)


Rig = LiveRig | SimulatedRig
