"""The sound card, through sounddevice."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from edge.errors import HardwareError
from edge.hardware.cards import Card, match_card, plain
from edge.hardware.clock import Clock, ClockFit
from edge.hardware.grid import AudioDecimator, Sink
from edge.hardware.settings import GRID_RATE_HZ, SoundSettings

SILENCE_S = 0.5  # a frozen sound server gives no error, so only silence tells
FIRST_BLOCK_S = 4.0
BACKLOG_S = 1.0
BUFFER_MS = 128  # a read may be this late and lose nothing, and the buffer adds no latency
# Only a block that has just arrived tells the card's time, so after a sleep this many reads wait for one.
# One is too few, because the first runs from a cold cache and is stamped late.
FRESH_READS = 2
MOST_BLOCKS = 64  # in one read, which the decimator has room for
OVERFLOW_SHOWN_S = 1.0
OVERFLOW = "the sound card overflowed and lost samples; stop other programs, or run `padgate doctor`"


def portaudio(settings: SoundSettings | None = None) -> Any:
    """The sounddevice module. Its list of cards is fixed from this moment."""
    try:
        import sounddevice
    except OSError:
        raise HardwareError("PortAudio is not installed; run `sudo apt install libportaudio2`") from None
    # With ALSA's usual four periods, a longer buffer means longer periods too. sounddevice lacks this call.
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


class SoundCard:
    """Sends rows to `sink`, with the channels in the order of `settings.inputs`.

    There is no `close`: stopping a broken stream can hang for good, and PortAudio sees a card that
    came back only after a fresh start. The process that holds it ends instead.
    """

    def __init__(
        self, library: Any, cards: Sequence[Card], settings: SoundSettings, clock: Clock, sink: Sink
    ) -> None:
        self.running = False  # it has given rows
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
        """A passing problem, if there is one. Raises when only a fresh start can help."""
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
        """Sleep until `wanted_s`, and pass on all that has come. False once the stream has ended."""
        clock, block = self._clock, self._frames
        rests = not self._fresh and self._fit.trusted and wanted_s > clock.now() + 2 * self._block_s
        if rests:
            clock.sleep_until(wanted_s)
        try:
            blocks = self._stream.read_available // block + bool(self._fresh)
            self._fresh = FRESH_READS if rests else max(0, self._fresh - 1)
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
