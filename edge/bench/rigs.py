"""What a step runs on: the virtual board in simulated time, or an engine with a cable or a generator."""

import itertools
import os
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event
from typing import Any

import numpy as np
from gpiozero.pins.mock import MockFactory
from msgspec.structs import asdict, replace

from edge import messages as m
from edge import schema
from edge.bench.plan import Step
from edge.calibrate.box import QUIET_S, BoxUnderTest
from edge.calibrate.capture import Measurement, RawTrace, Refusal
from edge.detect.events import Health
from edge.dsp.decimate import Decimator
from edge.dsp.types import Floats
from edge.engine import layout
from edge.engine.settings import Settings
from edge.errors import SettingsError
from edge.gate.events import Trigger
from edge.gate.settings import GateSettings
from edge.hardware.clock import Clock
from edge.hardware.line import TriggerLine
from edge.hardware.settings import GRID_RATE_HZ, SoundSettings, VirtualSettings
from edge.hardware.sound import RAIL
from edge.pipeline import Pipeline
from edge.sim.devices.board import HISS_FS, LINE_PEAK_V, READ_S, VirtualBoard
from edge.sim.devices.wire import Wire
from edge.sim.output import Speaker
from edge.sim.signal import Synth
from edge.sim.world import CHUNK_ROWS, DRAW_RATE_HZ, SOUND, World

# The level that an amplitude of 1 stands for, by the input's unit. Five times as much still fits the ADC.
LEVELS = {"FS": 0.1, "V": 0.3}
CARD_HZ = 48000
OUTPUT_LEVEL = 0.1  # a card plays into the cable at this share of its full scale
TAIL_S = 0.5  # a step runs on for this long, so that its last pulse comes out


def plain_gate(source: str, generator: bool) -> dict[str, Any]:
    """The settings that give a pulse at once for every beat. The pulse's form and the offsets are kept.

    `generator` switches on the bench mode, whose Schmitt trigger replaces the real detector.
    """
    plain = asdict(GateSettings()) | {"source": source}
    kept = ("armed", "width_ms", "polarity", "offset_ms", "spread_ms", "estimated")
    return {f"gate.{key}": value for key, value in plain.items() if not key.endswith(kept)} | {
        "detect.generator": generator
    }


def start_afresh(box: BoxUnderTest, values: dict[str, Any], armed: bool) -> None:
    box.ask(m.NewPatient())  # this ends the bench mode too, so it must come first
    box.ask(m.Set(values | {"gate.armed": armed}))


class LiveRig:
    """A running engine. Without a `speaker`, the signal must come from an outside generator."""

    def __init__(self, box: BoxUnderTest, speaker: Speaker | None = None) -> None:
        self.box, self._speaker = box, speaker

    def play(self, step: Step) -> Measurement:
        """Record the step's learning time and then one lap of its signal."""
        box, values = self.box, plain_gate(step.input, step.bench_mode)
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
    """The virtual board with the real pipeline and line, in simulated time and so without the drivers."""

    def __init__(self, settings: Settings) -> None:
        if settings.virtual is None:
            raise SettingsError(
                f"board {settings.name!r} is real; test it with --via cable or --via generator"
            )
        if settings.virtual.faults or settings.virtual.record:
            raise SettingsError("simulated time has no virtual.faults or virtual.record; leave them out")
        self.box, self._virtual = BoxUnderTest(settings), settings.virtual

    def play(self, step: Step) -> Measurement:
        settings, info = self.box.settings, self.box.stream(step.input)
        synth = step.synth(LEVELS[info.unit])
        heard = info.channels if step.check == "beats" else settings.channels
        # The world gives every channel but the pad's in volts, even on the sound card.
        gains = {
            name: LINE_PEAK_V if info.unit == "FS" and name not in SOUND else 1 for name in info.channels
        }
        world = _Generator(self._virtual, synth, step.learning_s, gains)
        capture = self._record(heard, step.learning_s + synth.seconds + TAIL_S, world)
        if step.check == "beats":
            armed = schema.changed(settings, plain_gate(step.input, step.bench_mode) | {"gate.armed": True})
            streams = [stream for stream in layout.streams(settings) if stream.channels == info.channels]
            rows = np.column_stack([capture.traces[name].samples for name in info.channels])
            events = Pipeline(streams, armed.gate, armed.detect).run({streams[0].name: rows})
            capture.triggers = [event for event in events if isinstance(event, Trigger)]
            capture.health = {event.source: event for event in events if isinstance(event, Health)}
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
        capture = self._record([channel], edges[-1][0] + QUIET_S, None, edges)
        capture.triggers = [Trigger("test", at_s, at_s, at_s) for at_s in starts_s]
        return capture

    def _record(
        self,
        channels: Sequence[str],
        seconds: float,
        world: World | None,
        edges: Sequence[tuple[float, int]] = (),
    ) -> Measurement:
        """Sample `channels` with ideal converters. They hear the trigger line if it has `edges`."""
        virtual = replace(self._virtual, loopback=tuple(channels) if edges else (), generator_hz=0.0)
        sound, wire, coming = self.box.settings.sound, Wire.create(), deque(edges)
        board = VirtualBoard(virtual, Clock(0.0), wire, world)
        readers = [self._adc_blocks(board, name) for name in channels if self.box.stream(name).unit == "V"]
        if sound and set(channels) & set(sound.inputs):
            readers.append(_card_blocks(board, sound))
        parts = defaultdict[str, list[Floats]](list)
        for end_s in np.arange(READ_S, seconds + READ_S, READ_S):
            while coming and coming[0][0] < end_s:
                wire.append(*coming.popleft())
            for reader in readers:
                for name, block in next(reader).items():
                    parts[name].append(block)
        os.close(wire.handle)
        traces = {}
        for name, blocks in parts.items():
            info = self.box.stream(name)
            traces[name] = RawTrace(
                np.concatenate(blocks), info.rate_hz, 0.0, info.filter_delay_ms, info.unit
            )
        return Measurement(0.0, seconds, traces)

    def _adc_blocks(self, board: VirtualBoard, name: str) -> Iterator[dict[str, Floats]]:
        """A sample is the mean over one step of the grid, as late as a conversion's would be."""
        info, mean_v = self.box.stream(name), board.adc_input(name)
        full_v = next(adc.range_mv / 1e3 for adc in self.box.settings.adc if name in adc.inputs)
        half_s = 0.5 / info.rate_hz
        for block in itertools.count():
            rows = range(*(int(n * READ_S * info.rate_hz + 1e-6) for n in (block, block + 1)))
            times_s = (row / info.rate_hz - info.filter_delay_ms / 1e3 for row in rows)
            yield {
                name: _railed(np.array([mean_v(at_s - half_s, at_s + half_s) for at_s in times_s]), full_v)
            }


class _Generator(World):
    """A world in which a generator drives some inputs from `start_s` on, and the others hear only hiss."""

    def __init__(
        self, virtual: VirtualSettings, synth: Synth, start_s: float, gains: dict[str, float]
    ) -> None:
        """`gains` names the input for the signal, and then the one for its noise reference."""
        super().__init__(replace(virtual, scanner=False, sound_swapped=False))
        self._synth, self._start_s, self._gains = synth, start_s, gains

    def draw(self, channels: Sequence[str], chunk: int) -> Floats:
        random = np.random.default_rng([self.settings.seed, chunk % 2**32, *"".join(channels).encode()])
        out = HISS_FS * random.standard_normal((CHUNK_ROWS, len(channels) + 1))
        out[:, -1] = 0  # no whine
        if self._gains.keys() & channels:
            rows = self._synth.rows(
                chunk * CHUNK_ROWS, (chunk + 1) * CHUNK_ROWS, DRAW_RATE_HZ, -self._start_s
            )
            for (name, gain), wave in zip(self._gains.items(), rows.T, strict=False):
                if name in channels:
                    out[:, channels.index(name)] += gain * wave
        return out


def _card_blocks(board: VirtualBoard, sound: SoundSettings) -> Iterator[dict[str, Floats]]:
    decimator = Decimator(round(CARD_HZ / GRID_RATE_HZ))
    for data in board.card_blocks(sound, CARD_HZ, 0.0, round(READ_S * CARD_HZ), sound.channels):
        rows = decimator.push(np.frombuffer(data, np.float32).reshape(-1, sound.channels).astype(float))
        yield {name: _railed(rows[:, side], RAIL) for name, side in sound.sides.items()}


def _railed(samples: Floats, rail: float) -> Floats:
    return np.where(np.abs(samples) >= rail, np.copysign(np.inf, samples), samples)


Rig = LiveRig | SimulatedRig
