"""What the virtual board's inputs see: a patient in a scanner, or a recording.

Signals are functions of the seed, the time and the pulses, so separate processes agree. They are drawn half a
second at a time at 1 kHz and interpolated from there; only the whine is made at the full rate.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from edge.channels import CHANNELS
from edge.dsp.decimate import antialias_taps
from edge.dsp.types import Floats
from edge.formats.record import Channel
from edge.hardware.settings import VirtualSettings
from edge.magnet.model.forward import WAVE_CHANNELS, mhd_wave
from edge.sim import waves
from edge.sim.beats import Patient
from edge.sim.scanner import WHINE_FROM_HZ, Pulses, scanner_of, whine

DRAW_RATE_HZ = 1000.0
CHUNK_ROWS = 500
SOUND = ("pad", "pad_ref")
SUPPLY_V = 3.3
# The pad's levels are shares of the card's full scale.
BCG_FS = 0.05
BREATH_FS = 0.08
VIBRATION_FS = 0.06  # RMS; 12 dB above the heartbeat's
TAP_FS = 0.6
WHINE_FS = (0.25, 0.2)
# The ADC's levels are volts about half the supply.
ECG_V = 0.2  # a millivolt after the amplifier; the MHD voltage at 7 T still fits
PULSE_V = 0.6
BELT_V = 0.7
PLAYBACK = {"sound": 0.4, "adc": 0.9}  # the largest swing of a recording
HUM = {"sound": 0.002, "adc": 0.002}
NOISE = {"sound": 0.001, "adc": 0.001}  # RMS
MOVEMENT = {"pad": 2 * BCG_FS, "ecg": ECG_V, "ecg2": ECG_V, "ppg": PULSE_V / 2}  # RMS, in a drill
# These channels hear the scanner's shots. Each has its column of `Scanner.shots`, and its size.
SHOT_CHANNELS = {
    "pad": (0, VIBRATION_FS),
    "pad_ref": (1, VIBRATION_FS),
    "ecg": (3, ECG_V),
    "ecg2": (3, -ECG_V / 2),
}
IDEAL_LAG_S = 0.18  # from R to the pulse of an ideal box
SETTLE_S = 3.0  # the high-pass runs this long before a feed's first sample
MAX_EXPONENT = 200.0  # keeps the high-pass's closed form inside a float's range
MOST_HELD = 20_000_000  # a channel up to this long is loaded whole, as reading a file can delay pulses
PROBES, PROBE_S = 12, 5.0  # a recording's scale is taken from so many stretches of this length


class World:
    def __init__(self, virtual: VirtualSettings, pulses: Pulses | None = None) -> None:
        """`pulses` are those on the board's line. Without them, an ideal box triggers the scanner."""
        self.settings = virtual
        self.drill: str = virtual.drill  # may be changed at any time
        self._patient = Patient(virtual.heart_rate_bpm, virtual.breath_rate_bpm, virtual.seed)
        roles = {str(role): name for role, name in virtual.record_roles.items()}
        self._playback = Playback(virtual.record, virtual.record_rate_hz, roles) if virtual.record else None
        self.scanner = scanner_of(virtual, pulses or self._ideal_pulses)
        self._mhd_mv = (
            mhd_wave(virtual.field_t, virtual.heart_rate_bpm, DRAW_RATE_HZ) if virtual.field_t else None
        )

    def beats(self, start_s: float, stop_s: float) -> Floats:
        """The true R times from `start_s` up to `stop_s`. A recording's are not known: there are none."""
        return np.zeros(0) if self._playback else self._patient.beats(start_s, stop_s).times_s

    def _ideal_pulses(self, start_s: float, stop_s: float) -> Floats:
        return self.beats(start_s - IDEAL_LAG_S, stop_s - IDEAL_LAG_S) + IDEAL_LAG_S

    def shots(self, channels: Sequence[str], time_s: Floats) -> Floats | None:
        """What the scanner's shots add to `draw`, which is done too far ahead to know of the pulses."""
        if not self.scanner or SHOT_CHANNELS.keys().isdisjoint(channels):
            return None
        if (shots := self.scanner.shots(time_s)) is None:
            return None
        out = np.zeros((len(time_s), len(channels) + 1))
        for n, name in enumerate(channels):
            if name in SHOT_CHANNELS and (name, self.drill) != ("pad", "tube-off"):
                column, size = SHOT_CHANNELS[name]
                out[:, n] = size * shots[:, column]
        out[:, -1] = shots[:, 2] * any(name in SOUND for name in channels)
        return out

    def feed(self, channels: Sequence[str], rate_hz: float, start_s: float = 0.0) -> "Feed":
        """The pad's channels come as shares of full scale, the others as volts at the ADC's pin."""
        return Feed(self, channels, rate_hz, start_s)

    def draw(self, channels: Sequence[str], chunk: int) -> Floats:
        """One chunk of `channels` before the analogue circuits. A last column has the whine's loudness."""
        time_s = (chunk * CHUNK_ROWS + np.arange(CHUNK_ROWS)) / DRAW_RATE_HZ
        out = np.zeros((CHUNK_ROWS, len(channels) + 1))
        if self._playback:
            for n, name in enumerate(channels):
                out[:, n] = PLAYBACK[_side(name)] * self._playback.play(name, time_s)
        else:
            self._draw_patient(channels, time_s, out)
            for n, name in enumerate(channels):
                random = np.random.default_rng([self.settings.seed, 4, CHANNELS.index(name), chunk % 2**32])
                out[:, n] += NOISE[_side(name)] * random.standard_normal(CHUNK_ROWS)
        if self.drill != "none":
            self._draw_drill(channels, time_s, chunk, out)
        return out

    def _draw_drill(self, channels: Sequence[str], time_s: Floats, chunk: int, out: Floats) -> None:
        for n, name in enumerate(channels):
            random = np.random.default_rng([self.settings.seed, 5, CHANNELS.index(name), chunk % 2**32])
            hiss = NOISE[_side(name)] * random.standard_normal(CHUNK_ROWS)
            if self.drill == "movement" and name in MOVEMENT:
                tones = np.random.default_rng([self.settings.seed, 6, CHANNELS.index(name)]).uniform(
                    0.5, 10, 18
                )
                out[:, n] += MOVEMENT[name] * np.sin(2 * np.pi * np.outer(time_s, tones)).sum(axis=1) / 3
            elif self.drill == "tube-off" and name == "pad":
                out[:, n] = hiss
            elif self.drill == "lead-off" and name in ("ecg", "ecg2"):
                out[:, n] = hiss + ECG_V * (np.sin(2 * np.pi * 0.9 * time_s) + 0.3 * waves.hum(time_s))

    def _draw_patient(self, channels: Sequence[str], time_s: Floats, out: Floats) -> None:
        tube_s = self.settings.tube_delay_ms / 1e3
        beats = self._patient.beats(time_s[0] - tube_s - waves.AFTER_S, time_s[-1] + waves.BEFORE_S)
        breath = self._patient.breath(time_s)
        hum = waves.hum(time_s)
        heard = self.scanner.sound(time_s) if self.scanner and set(channels) & set(SOUND) else None
        for n, name in enumerate(channels):
            match name:
                case "pad":
                    heart = waves.bcg(time_s - tube_s, beats)
                    out[:, n] = BCG_FS * (1 + 0.15 * breath) * heart + BREATH_FS * breath
                case "ecg" | "ecg2":
                    lead = int(name == "ecg2")
                    out[:, n] = ECG_V * ((1 - 0.06 * breath) * waves.ecg(time_s, beats, lead) + 0.05 * breath)
                case "ppg":
                    out[:, n] = PULSE_V * (
                        (1 - 0.08 * breath) * waves.ppg(time_s, beats) - 0.1 * breath - 0.4
                    )
                case "carotid":
                    out[:, n] = PULSE_V * (waves.carotid(time_s, beats) - 0.4)
                case "resp":
                    out[:, n] = BELT_V * breath
            if self._mhd_mv is not None and name in WAVE_CHANNELS and self.drill != "outside-bore":
                wave_mv = self._mhd_mv[:, list(WAVE_CHANNELS).index(name)]
                out[:, n] += (
                    ECG_V * (1 + 0.05 * breath) * waves.at_each_beat(time_s, beats, wave_mv, DRAW_RATE_HZ)
                )
            if self.settings.taps and name in SOUND:
                out[:, n] += TAP_FS * waves.taps(time_s - tube_s * (name == "pad"))
            if not name.startswith("aux"):
                out[:, n] += HUM[_side(name)] * hum
            if heard is not None and name in SOUND:
                out[:, n] += VIBRATION_FS * heard[:, SOUND.index(name)]
                out[:, -1] = heard[:, 2]


class Feed:
    """An endless stream of some channels. Row `n` lies at `start_s + n / rate_hz`."""

    def __init__(self, world: World, channels: Sequence[str], rate_hz: float, start_s: float) -> None:
        swap = dict(zip(SOUND, SOUND[::-1], strict=True)) if world.settings.sound_swapped else {}
        self._world = world
        self._channels = [swap.get(name, name) for name in channels]
        self._sound = [n for n, name in enumerate(channels) if name in SOUND]
        self._adc = [n for n, name in enumerate(channels) if name not in SOUND]
        self._rate_hz, self._start_s, self._count = rate_hz, start_s, 0
        self._highpass = Highpass(world.settings.sound_highpass_hz, DRAW_RATE_HZ)
        self._chunk = math.floor((start_s - SETTLE_S * bool(self._sound)) * DRAW_RATE_HZ / CHUNK_ROWS)
        self._drawn = np.zeros((len(channels) + 1, 0))  # one row a channel, up to the start of `_chunk`
        self._cover(start_s * DRAW_RATE_HZ, start_s * DRAW_RATE_HZ)

    def read(self, count: int) -> Floats:
        """The next `count` rows."""
        out = np.empty((count, len(self._channels)))
        if not count:
            return out
        rows = np.arange(self._count, self._count + count) * (DRAW_RATE_HZ / self._rate_hz)
        rows += self._start_s * DRAW_RATE_HZ
        drawn = self._cover(rows[0], rows[-1])
        grid = np.arange(drawn.shape[1], dtype=np.float64) + math.floor(rows[0])
        if (shots := self._world.shots(self._channels, grid / DRAW_RATE_HZ)) is not None:
            drawn = drawn + shots.T
        tones = None
        if self._rate_hz >= WHINE_FROM_HZ and drawn[-1].any():
            first_row = round(self._start_s * self._rate_hz) + self._count
            tones = np.interp(rows, grid, drawn[-1]) * whine(first_row, count, self._rate_hz)
        for n, name in enumerate(self._channels):
            out[:, n] = np.interp(rows, grid, drawn[n])
            if tones is not None and name in SOUND:
                out[:, n] += WHINE_FS[SOUND.index(name)] * tones
        self._count += count
        return out

    def _cover(self, first: float, last: float) -> Floats:
        """The drawn rows around `first` to `last`. Earlier ones are forgotten."""
        parts = [self._drawn]
        while self._chunk * CHUNK_ROWS < last + 2:
            chunk = self._world.draw(self._channels, self._chunk)
            if self._sound:
                chunk[:, self._sound] = np.clip(self._highpass(chunk[:, self._sound]), -1, 1)
            chunk[:, self._adc] = np.clip(chunk[:, self._adc] + SUPPLY_V / 2, 0, SUPPLY_V)
            parts.append(chunk.T)
            self._chunk += 1
        drawn = np.concatenate(parts, axis=1) if len(parts) > 1 else self._drawn
        self._drawn = drawn[:, math.floor(first) - self._chunk * CHUNK_ROWS :]
        return self._drawn[:, : math.floor(last) - math.floor(first) + 2]


def _side(name: str) -> str:
    return "sound" if name in SOUND else "adc"


class Highpass:
    """A sound card's first-order high-pass. It starts settled, and a corner of zero passes everything."""

    def __init__(self, corner_hz: float, rate_hz: float) -> None:
        self._decay = 2 * math.pi * corner_hz / rate_hz
        self._level: Floats | None = None  # on the coupling capacitor

    def __call__(self, block: Floats) -> Floats:
        if not self._decay or not len(block):
            return block
        out = np.empty(block.shape)
        level = block[0] if self._level is None else self._level
        length = max(1, int(MAX_EXPONENT / self._decay))
        for start in range(0, len(block), length):
            part = block[start : start + length]
            growth = np.exp(self._decay * np.arange(1, len(part) + 1)).reshape(-1, *[1] * (block.ndim - 1))
            levels = (level - math.expm1(-self._decay) * np.cumsum(part * growth, axis=0)) / growth
            # The mean of the level before and after each sample keeps the gain at 1 well above the corner.
            out[start : start + length] = part - (levels + np.concatenate(([level], levels[:-1]))) / 2
            level = levels[-1]
        self._level = level
        return out


class Playback:
    """A recording in the patient's place, scaled into the inputs' range and looped."""

    def __init__(self, path: str, rate_hz: float | None, roles: Mapping[str, str]) -> None:
        from edge.formats.registry import open_record

        record = open_record(path, rate_hz, roles)
        self._seconds = record.seconds
        self._roles = dict(record.roles)
        self._ranges: dict[str, tuple[float, float]] = {}

    def play(self, role: str, time_s: Floats) -> Floats:
        """The channel within about -1 to 1 at evenly spaced times; zero where the recording has none."""
        if (channel := self._roles.get(role)) is None:
            return np.zeros(len(time_s))
        if role not in self._ranges:
            if channel.length <= MOST_HELD:
                channel = self._roles[role] = Channel.of(channel.name, channel.rate_hz, channel.all())
            self._ranges[role] = _range(channel)
        middle, reach = self._ranges[role]
        factor = round(channel.rate_hz * (time_s[1] - time_s[0]))
        taps = antialias_taps(factor)[::-1] if factor > 1 else np.ones(1)
        laps, within_s = np.divmod(time_s, self._seconds)
        out = np.zeros(len(time_s))
        for lap in np.unique(laps):
            rows = within_s[laps == lap] * channel.rate_hz
            start, stop = (
                max(0, math.floor(rows[0]) - len(taps)),
                min(channel.length, math.ceil(rows[-1]) + 1),
            )
            if stop > start:
                samples = np.nan_to_num((channel.read(start, stop) - middle) / reach, posinf=9.0, neginf=-9.0)
                samples = np.convolve(samples, taps)[: stop - start]
                out[laps == lap] = np.interp(rows, np.arange(start, stop), samples)
        return out


def _range(channel: Channel) -> tuple[float, float]:
    length = min(channel.length, math.ceil(PROBE_S * channel.rate_hz))
    starts = np.unique(np.linspace(0, channel.length - length, PROBES).astype(int)).tolist()
    samples = np.concatenate([channel.read(start, start + length) for start in starts])
    samples = samples[np.isfinite(samples)]
    if not len(samples):
        return 0.0, 1.0
    middle = float(np.median(samples))
    return middle, float(np.abs(samples - middle).max()) or 1.0
