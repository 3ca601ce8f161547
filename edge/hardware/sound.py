"""Reads the sound card through sounddevice, onto the sample grid where row `n` lies at `n / rate_hz`."""

import ctypes
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.dsp.decimate import antialias_taps
from edge.errors import HardwareError
from edge.hardware.cards import Card, match_card, plain
from edge.hardware.clock import Clock, ClockFit
from edge.hardware.settings import GRID_RATE_HZ, SoundSettings

Sink = Callable[[int, Sequence[float]], None]  # takes a row's index and its values
RAIL = 0.999  # a sample beyond this share of full scale is clipped
SILENCE_S = 0.5  # a frozen sound server gives no error, so this long a silence counts as one
FIRST_BLOCK_S = 4.0
BACKLOG_S = 1.0
BUFFER_MS = 128  # a read may be this late and lose nothing, and the buffer adds no latency
# Only a block that has just arrived tells the card's time, so after a sleep this many reads wait for one.
# One is too few, because the first runs from a cold cache and is stamped late.
FRESH_READS = 2
MOST_BLOCKS = 64  # the decimator's buffer takes no more in one read
OVERFLOW_SHOWN_S = 1.0
OVERFLOW = "the sound card overflowed and lost samples; stop other programs, or run `padgate doctor`"


def portaudio(settings: SoundSettings | None = None) -> Any:
    """The sounddevice module. Its list of cards is fixed from this moment."""
    try:
        import sounddevice
    except OSError:
        raise HardwareError("PortAudio is not installed; run `sudo apt install libportaudio2`") from None
    # ALSA's usual four periods would each grow with the buffer, and sounddevice has no call to ask for more.
    if settings:
        with suppress(AttributeError):  # a PortAudio without ALSA
            ctypes.CDLL(sounddevice._libname).PaAlsa_SetNumPeriods(_buffer_blocks(settings))
    return sounddevice


def _buffer_blocks(settings: SoundSettings) -> int:
    return round(BUFFER_MS / settings.block_ms)


def find_card(library: Any, settings: SoundSettings, cards: Sequence[Card] = ()) -> int:
    """PortAudio's index of the input with the configured name: one of `cards`, or else a sound server's."""
    inputs = {n: it["name"] for n, it in enumerate(library.query_devices()) if it["max_input_channels"]}
    wanted = plain(settings.device)
    if card := match_card(settings.device, cards):
        if found := [n for n, name in inputs.items() if f"({card.address})" in name]:
            return found[0]
        raise HardwareError(
            f"sound card {card.name!r} is not free; stop the program that has it, or join the group audio"
        )
    found = [n for n, name in inputs.items() if plain(name) == wanted]
    found = found or [n for n, name in inputs.items() if wanted in plain(name)]
    names = ", ".join(repr(inputs[n]) for n in found or inputs) or "none"
    if not found:
        raise HardwareError(
            f"no free sound card is named {settings.device!r} (found: {names}); check its cable, that no "
            "other program has it open, and sound.device"
        )
    if len(found) > 1:
        raise HardwareError(f"sound.device = {settings.device!r} fits {names}; give more of the name")
    return found[0]


class AudioDecimator:
    """Filters a sound card's frames against aliasing, but only at the frame nearest to each grid time.

    That frame is at most 11 µs off. The error is the same on both channels, so the canceller does not see it.
    """

    def __init__(self, fit: ClockFit, channels: int, columns: list[int], rate_hz: float, sink: Sink) -> None:
        """A frame has `channels` values, and a row has those in `columns`."""
        self._fit, self._columns = fit, columns
        self._rate_hz = rate_hz
        self._sink = sink
        taps = antialias_taps(round(1 / fit.period_s) / rate_hz)
        self._length, self._channels = len(taps), channels
        # Frames stay interleaved as they came, so a row is one product: zeros skip the other channel.
        self._taps = np.kron(taps, np.eye(channels)[columns]).astype(np.float32)
        self._samples = np.zeros(16 * len(taps) * channels, np.float32)
        self._memory = self._samples.data.cast("B")
        self._fill = len(taps)
        self._count = 0  # the number of frames received
        self._first = 0  # the first frame after the last loss
        self._row = 0
        self._railed: dict[int, range] = {}  # for each channel, the frames that clipping has spoiled

    def restart(self) -> None:
        """An unknown number of frames was lost. No row is made up for their time."""
        self._fit.restart()
        self._first = self._count

    def add(self, data: bytes, arrived_s: float) -> None:
        """`data` holds interleaved float32 frames, up to eight filter lengths of them."""
        length, fit, channels = self._length, self._fit, self._channels
        size = 4 * channels
        frames = len(data) // size
        if (self._fill + frames) * size > len(self._memory):
            kept = self._samples[(self._fill - 2 * length) * channels : self._fill * channels]
            self._samples[: len(kept)], self._fill = kept, 2 * length
        self._memory[self._fill * size : (self._fill + frames) * size] = data
        # A float's top byte shows whether it is past half of full scale, at a tenth of numpy's cost.
        if 0x3F in (tops := data[3::4]) or 0xBF in tops:
            self._mark_rails(np.frombuffer(data, np.float32).reshape(-1, channels).T[self._columns])
        self._fill += frames
        self._count += frames
        fit.observe(self._count - 1, arrived_s)
        if not fit.settled:
            return
        oldest = max(self._first, self._count - frames - length // 2)
        while (frame := round(fit.count_at(self._row / self._rate_hz))) < self._count:
            if frame < oldest:  # the fit has stepped over lost frames
                self._row = int(fit.time_of(oldest) * self._rate_hz) + 1
                continue
            stop = self._fill - (self._count - 1 - frame)
            values = self._taps.dot(self._samples[(stop - length) * channels : stop * channels]).tolist()
            for channel, spoiled in self._railed.items():
                if frame in spoiled:
                    values[channel] = math.copysign(math.inf, values[channel])
            self._sink(self._row, values)
            self._row += 1

    def _mark_rails(self, block: NDArray[np.float32]) -> None:
        for channel, levels in enumerate(np.abs(block) >= RAIL):
            if len(railed := np.flatnonzero(levels)):
                start, stop = self._count + int(railed[0]), self._count + int(railed[-1]) + self._length // 4
                last = self._railed.get(channel, range(0))
                self._railed[channel] = range(last.start if last.stop > self._count else start, stop)


class SoundCard:
    """Sends rows to `sink`, with the channels in the order of `settings.inputs`.

    There is no `close`: stopping a broken stream can hang for good, and PortAudio sees a card that
    came back only after a fresh start. The process that holds it ends instead.
    """

    def __init__(
        self, library: Any, cards: Sequence[Card], settings: SoundSettings, clock: Clock, sink: Sink
    ) -> None:
        self.running = False  # true once the card has given rows
        index = find_card(library, settings, cards)
        self._channels = min(settings.channels, library.query_devices()[index]["max_input_channels"])
        columns = list(settings.sides.values()) if self._channels == 2 else [0]
        self.note = ""
        for lost in settings.inputs[len(columns) :]:
            harm = "scanner noise is not cancelled" if lost == "pad_ref" else f"{lost} is not heard"
            self.note = f"The sound card is mono, so {harm}; fit a stereo one."
        self._clock = clock
        self._error, self._stopped, self._fresh = library.PortAudioError, False, 0
        self._block_s = settings.block_ms / 1e3
        self._limit_s = settings.latency_ms / 1e3
        self._fit = ClockFit(settings.rate_hz, max_step_s=self._limit_s)
        self._decimator = AudioDecimator(self._fit, self._channels, columns, GRID_RATE_HZ, sink)
        self._overflow_s = -OVERFLOW_SHOWN_S
        self._prompt_s = clock.now()
        self._silent_at_s = clock.now() + FIRST_BLOCK_S
        self._start_by_s = self._silent_at_s + SILENCE_S
        frames = self._frames = int(settings.rate_hz * settings.block_ms / 1e3)
        try:
            self._stream = library.RawInputStream(
                device=index,
                samplerate=settings.rate_hz,
                channels=self._channels,
                dtype="float32",
                blocksize=frames,
                latency=((_buffer_blocks(settings) - 1) * frames + 0.5) / settings.rate_hz,
            )
            self._stream.start()
        except library.PortAudioError as error:
            raise HardwareError(
                f"sound card {settings.device!r} would not open ({error.args[0]}); check sound.rate_hz, "
                "and that no other program has it open"
            ) from None

    def check(self) -> str:
        """Returns the text of a temporary problem, if any. Raises when only a restart can help."""
        now_s = self._clock.now()
        if self._stopped:
            raise HardwareError("the sound card stopped; check its cable and the sound server")
        if now_s > self._silent_at_s:
            raise HardwareError("the sound card sends nothing; check its cable and the sound server")
        if self._fit.behind_s < self._limit_s:
            self._prompt_s = now_s
        elif now_s > self._prompt_s + BACKLOG_S:
            raise HardwareError(
                f"sound arrives {self._fit.behind_s * 1e3:.0f} ms late; use the card without a sound server"
            )
        self.running = self.running or self._fit.settled
        if not self.running and now_s > self._start_by_s:
            raise HardwareError(OVERFLOW)
        return OVERFLOW if now_s < self._overflow_s + OVERFLOW_SHOWN_S else ""

    def read(self, wanted_s: float) -> bool:
        """Sleep until `wanted_s`, and pass on the new frames. Returns False once the stream has ended."""
        clock, block = self._clock, self._frames
        sleeps = not self._fresh and self._fit.trusted and wanted_s > clock.now() + 2 * self._block_s
        if sleeps:
            clock.sleep_until(wanted_s)
        try:
            blocks = self._stream.read_available // block + bool(self._fresh)
            self._fresh = FRESH_READS if sleeps else max(0, self._fresh - 1)
            data, overflowed = self._stream.read(min(max(1, blocks), MOST_BLOCKS) * block)
        except self._error:
            self._stopped = True
            return False
        # PortAudio's own stamps follow a different clock on each host, so they are not used.
        now_s = clock.now()
        self._silent_at_s = now_s + SILENCE_S
        if overflowed:
            if self.running:  # before that, nothing was lost that anyone waited for
                self._overflow_s = now_s
            self._decimator.restart()
        self._decimator.add(bytes(data), now_s)
        return True
