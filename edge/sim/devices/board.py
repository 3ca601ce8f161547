"""The virtual board: fake devices wired to the simulated world, with its hidden delays and drifts."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from edge.hardware.clock import Clock
from edge.hardware.settings import AdcSettings, SoundSettings, VirtualSettings
from edge.sim.devices.ads1x15 import Signal, VirtualAds
from edge.sim.devices.portaudio import VirtualPortAudio
from edge.sim.devices.wire import Probe, Wire
from edge.sim.world import SOUND, SUPPLY_V, Highpass, World

READ_S = 0.1  # this much is read from the world at a time
SIGNAL_RATE_HZ = 1000.0
LINE_PEAK_V = 1.4  # the card's full scale, which is a line input's usual 1 V RMS
LOOPBACK_FS = 0.5
GENERATOR_V = 1.0  # the square wave's swing from low to high
ADC_NOISE_V = 125e-6  # RMS: one step of an ADS1115 at ±4.096 V
HISS_FS = 1e-4  # RMS; no real input is perfectly still


class VirtualBoard:
    def __init__(
        self, virtual: VirtualSettings, clock: Clock, wire: Wire, world: World | None = None
    ) -> None:
        self._virtual, self._clock, self._wire = virtual, clock, wire
        # The board swaps the card's sides itself, so the world must not do it too.
        self._world = world or World(
            replace(virtual, sound_swapped=False), partial(wire.rises_s, clock.epoch)
        )
        self._chips: list[tuple[VirtualAds, AdcSettings]] = []

    def rewire(self, virtual: VirtualSettings) -> None:
        """Follow a change of the [virtual] table while the inputs are read."""
        old, self._virtual, self._world.drill = self._virtual, virtual, virtual.drill
        if (old.loopback, old.generator_hz) != (virtual.loopback, virtual.generator_hz):
            for chip, adc in self._chips:
                chip.rewire(self._signals(adc))

    def _signals(self, adc: AdcSettings) -> dict[str, Signal]:
        signals: dict[str, Signal] = {pins: self.adc_input(name) for name, pins in adc.inputs.items()}
        for signal in signals.values():  # the first draw is slow, and would look like a stall
            signal(self._clock.now() - 1e-3, self._clock.now())
        return signals

    def chip(self, adc: AdcSettings) -> VirtualAds:
        virtual, drift = self._virtual, self._virtual.adc_drift_percent / 100
        signals, faults = self._signals(adc), sorted(virtual.faults, key=lambda fault: fault.at_s)
        chip = VirtualAds(adc.chip, adc.address, signals, self._clock, drift, faults, virtual.i2c_hz)
        self._chips.append((chip, adc))
        return chip

    def portaudio(self, sound: SoundSettings) -> VirtualPortAudio:
        drift, faults = self._virtual.sound_drift_ppm / 1e6, self._virtual.faults
        return VirtualPortAudio(sound.device, partial(self.card_blocks, sound), self._clock, drift, faults)

    def card_blocks(
        self, sound: SoundSettings, rate_hz: float, start_s: float, frames: int, channels: int
    ) -> Iterator[bytes]:
        """What the card's converter gives, as endless blocks of float32 frames."""
        virtual, delay_s = self._virtual, self._virtual.sound_delay_ms / 1e3
        names = {side: name for name, side in sound.sides.items()}
        wired = [names.get(side ^ virtual.sound_swapped, "") for side in range(channels)]
        feed = self._world.feed([name or "aux" for name in wired], rate_hz, start_s - delay_s)
        # The world gives the pad as the card hears it, and all else as volts about half the ADC's supply.
        in_volts = [side for side, name in enumerate(wired) if name not in SOUND]
        highpass, loops = Highpass(virtual.sound_highpass_hz, rate_hz), dict[int, _CoupledLine]()
        while True:
            drawn = feed.read(frames * round(READ_S * rate_hz / frames))
            if in_volts:
                drawn[:, in_volts] = highpass(drawn[:, in_volts] - SUPPLY_V / 2) / LINE_PEAK_V
            for block in drawn.astype(np.float32).clip(-1, 1).reshape(-1, frames, channels):
                if self._virtual.loopback or loops:
                    loops = {
                        side: loops.get(side) or _CoupledLine(self._probe(delay_s), virtual.sound_highpass_hz)
                        for side, name in enumerate(wired)
                        if name in self._virtual.loopback
                    }
                for side, line in loops.items():
                    block[:, side] = line.at(start_s + np.arange(frames) / rate_hz)
                start_s += frames / rate_hz
                yield block.tobytes()

    def adc_input(self, name: str) -> Signal:
        """What an ADC's input is wired to."""
        virtual, delay_s = self._virtual, self._virtual.adc_delay_ms / 1e3
        hiss = np.random.default_rng(virtual.seed)

        def generator_v(start_s: float, stop_s: float) -> float:
            high = _square_mean(virtual.generator_hz, start_s - delay_s, stop_s - delay_s)
            return SUPPLY_V / 2 + GENERATOR_V * (high - 0.5) + ADC_NOISE_V * hiss.standard_normal()

        if name in virtual.loopback:
            return self._looped_signal(delay_s)
        return generator_v if virtual.generator_hz else _WorldSignal(self._world, name, delay_s).mean_v

    def _probe(self, delay_s: float) -> Probe:
        return Probe(self._wire, self._clock.epoch, delay_s + self._virtual.output_delay_ms / 1e3)

    def _looped_signal(self, delay_s: float) -> Signal:
        probe, hiss = self._probe(delay_s), np.random.default_rng(self._virtual.seed)

        def mean_v(start_s: float, stop_s: float) -> float:
            probe.steps(start_s)
            level: float = probe.level
            level += sum(
                change * (stop_s - at_s) / (stop_s - start_s) for at_s, change in probe.steps(stop_s)
            )
            return SUPPLY_V * (level + HISS_FS * hiss.standard_normal())

        return mean_v


def _square_mean(rate_hz: float, start_s: float, stop_s: float) -> float:
    """The mean of a square wave from 0 to 1 that rises at each multiple of its period."""
    before, after = (
        cycles // 1 / 2 + min(cycles % 1, 0.5) for cycles in (rate_hz * start_s, rate_hz * stop_s)
    )
    return (after - before) / (rate_hz * (stop_s - start_s))


class _WorldSignal:
    """One channel of the world, at times that mostly rise."""

    def __init__(self, world: World, name: str, delay_s: float) -> None:
        self._world, self._name, self._delay_s = world, name, delay_s
        self._noise = np.random.default_rng([world.settings.seed, *name.encode()])
        self._values: list[float] = []
        self._first = -(2**62)  # the row of _values[0]

    def mean_v(self, start_s: float, stop_s: float) -> float:
        row = ((start_s + stop_s) / 2 - self._delay_s) * SIGNAL_RATE_HZ
        if not 0 <= row - self._first < len(self._values) - 1:
            self._reach(row)
        at = int(place := row - self._first)
        before = self._values[at]
        return before + (self._values[at + 1] - before) * (place - at)

    def _reach(self, row: float) -> None:
        if not 0 <= row - self._first < len(self._values) + SIGNAL_RATE_HZ:
            self._first, self._values = math.floor(row), []
            self._feed = self._world.feed([self._name], SIGNAL_RATE_HZ, self._first / SIGNAL_RATE_HZ)
        while row - self._first >= len(self._values) - 1:
            kept = self._values[-10:]
            self._first += len(self._values) - len(kept)
            self._values = kept + self._draw()

    def _draw(self) -> list[float]:
        """The amplifier saturates first, and the chip's noise comes on top."""
        swing_v = self._feed.read(round(READ_S * SIGNAL_RATE_HZ))[:, 0] - SUPPLY_V / 2
        volts = (SUPPLY_V / 2 + self._world.settings.adc_gain * swing_v).clip(0, SUPPLY_V)
        values: list[float] = (volts + ADC_NOISE_V * self._noise.standard_normal(len(volts))).tolist()
        return values


class _CoupledLine:
    """The trigger line as heard through the card's first-order high-pass."""

    def __init__(self, probe: Probe, corner_hz: float) -> None:
        self._probe, self._decay = probe, 2 * math.pi * corner_hz
        self._value = self._time_s = 0.0
        self._hiss = np.random.default_rng(0)

    def at(self, times_s: NDArray[np.float64]) -> NDArray[np.float64]:
        out = self._value * np.exp(self._decay * (self._time_s - times_s))
        for at_s, change in self._probe.steps(times_s[-1]):
            out += change * (times_s >= at_s) * np.exp(self._decay * np.minimum(at_s - times_s, 0))
        self._value, self._time_s = out[-1], times_s[-1]
        return LOOPBACK_FS * out + HISS_FS * self._hiss.standard_normal(len(out))
