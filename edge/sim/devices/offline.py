"""Samples the virtual board in simulated time, with ideal converters in place of the drivers."""

import os
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from edge.dsp.decimate import Decimator
from edge.dsp.types import Floats
from edge.engine import layout
from edge.engine.settings import Settings
from edge.hardware.clock import Clock
from edge.hardware.settings import GRID_RATE_HZ, SoundSettings, VirtualSettings
from edge.hardware.sound import RAIL
from edge.sim.devices.board import HISS_FS, LINE_PEAK_V, READ_S, VirtualBoard
from edge.sim.devices.wire import Wire
from edge.sim.signal import Synth
from edge.sim.world import CHUNK_ROWS, DRAW_RATE_HZ, SOUND, World

CARD_HZ = 48000


class Generator(NamedTuple):
    synth: Synth
    start_s: float  # of its first lap
    channels: Sequence[str]  # that its signal and its noise reference are wired to


class _Bench(World):
    """A world with a generator in place of the patient."""

    def __init__(
        self, generator: Generator | None, on_card: Sequence[str], virtual: VirtualSettings, _: object
    ) -> None:
        super().__init__(replace(virtual, scanner=False))
        self._generator, self._on_card = generator, on_card

    def draw(self, channels: Sequence[str], chunk: int) -> Floats:
        random = np.random.default_rng([self.settings.seed, chunk % 2**32, *"".join(channels).encode()])
        out = HISS_FS * random.standard_normal((CHUNK_ROWS, len(channels) + 1))
        out[:, -1] = 0  # no whine
        if (generator := self._generator) and set(channels) & set(generator.channels):
            rows = generator.synth.rows(
                chunk * CHUNK_ROWS, (chunk + 1) * CHUNK_ROWS, DRAW_RATE_HZ, -generator.start_s
            )
            for name, wave in zip(generator.channels, rows.T, strict=False):
                if name in channels:
                    in_volts = name in self._on_card and name not in SOUND
                    out[:, channels.index(name)] += wave * (LINE_PEAK_V if in_volts else 1)
        return out


def sample(
    settings: Settings,
    channels: Sequence[str],
    seconds: float,
    generator: Generator | None = None,
    edges: Sequence[tuple[float, int]] = (),
) -> dict[str, Floats]:
    """The samples of `channels`. They hear the `generator`, or else a trigger line with these `edges`."""
    assert settings.virtual
    virtual = replace(settings.virtual, loopback=() if generator else tuple(channels), generator_hz=0.0)
    on_card = settings.sound.inputs if settings.sound else []
    wire, coming = Wire.create(), deque(edges)
    board = VirtualBoard(virtual, Clock(0.0), wire, partial(_Bench, generator, on_card))
    readers = [_adc_blocks(board, settings, name) for name in channels if name not in on_card]
    if settings.sound and set(channels) & set(on_card):
        readers.append(_card_blocks(board, settings.sound))
    parts = defaultdict[str, list[Floats]](list)
    for end_s in np.arange(READ_S, seconds + READ_S, READ_S):
        while coming and coming[0][0] < end_s:
            wire.append(*coming.popleft())
        for reader in readers:
            for name, block in next(reader).items():
                parts[name].append(block)
    os.close(wire.handle)
    return {name: np.concatenate(blocks) for name, blocks in parts.items()}


def _card_blocks(board: VirtualBoard, sound: SoundSettings) -> Iterator[dict[str, Floats]]:
    decimator = Decimator(round(CARD_HZ / GRID_RATE_HZ))
    for data in board.card_blocks(sound, CARD_HZ, 0.0, round(READ_S * CARD_HZ), sound.channels):
        rows = decimator.push(np.frombuffer(data, np.float32).reshape(-1, sound.channels).astype(float))
        yield {name: _railed(rows[:, side], RAIL) for name, side in sound.sides.items()}


def _adc_blocks(board: VirtualBoard, settings: Settings, name: str) -> Iterator[dict[str, Floats]]:
    """A sample is the mean over one step of the grid, as late as a conversion's would be."""
    info = next(info for info in layout.stream_infos(settings) if name in info.channels)
    full_v = next(adc.range_mv / 1e3 for adc in settings.adc if name in adc.inputs)
    mean_v, half_s = board.adc_input(name), 0.5 / info.rate_hz
    for block in count():
        rows = range(*(int(n * READ_S * info.rate_hz + 1e-6) for n in (block, block + 1)))
        times_s = (row / info.rate_hz - info.filter_delay_ms / 1e3 for row in rows)
        yield {name: _railed(np.array([mean_v(at_s - half_s, at_s + half_s) for at_s in times_s]), full_v)}


def _railed(samples: Floats, rail: float) -> Floats:
    return np.where(np.abs(samples) >= rail, np.copysign(np.inf, samples), samples)
