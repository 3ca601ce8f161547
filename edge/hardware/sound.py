"""The pad's sound card, through sounddevice."""

import re
from collections.abc import Sequence
from typing import Any

from edge.errors import HardwareError
from edge.hardware.clock import Clock, ClockFit
from edge.hardware.grid import AudioDecimator, Sink
from edge.hardware.realtime import CAPTURE_PRIORITY, promote_thread
from edge.hardware.settings import GRID_RATE_HZ, SoundSettings

SILENCE_S = 0.5  # a frozen sound server leaves the stream "active", so only silence tells
FIRST_BLOCK_S = 4.0
BACKLOG_S = 1.0
OVERFLOW_SHOWN_S = 1.0


def portaudio() -> Any:
    """The sounddevice module. Its list of cards is fixed from this moment."""
    try:
        import sounddevice
    except OSError:
        raise HardwareError("PortAudio is not installed; run `sudo apt install libportaudio2`") from None
    return sounddevice


def find_card(library: Any, settings: SoundSettings) -> int:
    """The index of the input with the configured name. ALSA's card number in it is ignored."""

    def plain(name: str) -> str:
        return re.sub(r"\s*\(hw:\d+,\d+\)", "", name).lower()

    inputs = {n: card for n, card in enumerate(library.query_devices()) if card["max_input_channels"]}
    wanted = plain(settings.device)
    found = [n for n, card in inputs.items() if plain(card["name"]) == wanted]
    found = found or [n for n, card in inputs.items() if wanted in plain(card["name"])]
    names = ", ".join(repr(inputs[n]["name"]) for n in found or inputs) or "none"
    if not found:
        raise HardwareError(
            f"no free sound card is named {settings.device!r} (found: {names}); check its cable, that no "
            "other program has it open, and sound.device"
        )
    if len(found) > 1:
        raise HardwareError(f"sound.device = {settings.device!r} fits {names}; give more of the name")
    return found[0]


class SoundCard:
    """Sends rows of (pad, pad_ref) to `sink`.

    There is no `close`: stopping a broken stream can hang for good, and PortAudio sees a card that
    came back only after a fresh start. The process that holds it ends instead.
    """

    def __init__(
        self, library: Any, settings: SoundSettings, clock: Clock, sink: Sink, realtime: bool
    ) -> None:
        index = find_card(library, settings)
        self._channels = min(settings.channels, library.query_devices()[index]["max_input_channels"])
        self.note = "" if self._channels == 2 else "The sound card is mono: scanner noise is not cancelled."
        self._clock = clock
        self._promote = realtime
        self._limit_s = settings.latency_ms / 1e3
        left = settings.pad_on == "left"

        def swapped(row: int, values: Sequence[float]) -> None:
            sink(row, values[::-1])

        self._fit = ClockFit(settings.rate_hz, max_step_s=self._limit_s)
        self._decimator = AudioDecimator(self._fit, self._channels, GRID_RATE_HZ, sink if left else swapped)
        self._overflow_s = -OVERFLOW_SHOWN_S
        self._prompt_s = clock.now()
        self._silent_at_s = clock.now() + FIRST_BLOCK_S
        try:
            self._stream = library.RawInputStream(
                device=index,
                samplerate=settings.rate_hz,
                channels=self._channels,
                dtype="float32",
                blocksize=int(settings.rate_hz * settings.block_ms / 1e3),
                latency=2 * settings.block_ms / 1e3,
                callback=self._take,
            )
            self._stream.start()
        except library.PortAudioError as error:
            raise HardwareError(
                f"sound card {settings.device!r} would not open ({error.args[0]}); check sound.rate_hz, "
                "and that no other program has it open"
            ) from None

    @property
    def running(self) -> bool:
        return self._fit.settled

    def check(self) -> str:
        """A passing problem, if there is one. Raises when only a fresh start can help."""
        now_s = self._clock.now()
        if not self._stream.active:
            raise HardwareError("the sound card stopped; check its cable and the sound server")
        if now_s > self._silent_at_s:
            raise HardwareError("the sound card sends nothing; check its cable and the sound server")
        if self._fit.behind_s < self._limit_s:
            self._prompt_s = now_s
        elif now_s > self._prompt_s + BACKLOG_S:
            raise HardwareError(
                f"sound arrives {self._fit.behind_s * 1e3:.0f} ms late; use the card without a sound server"
            )
        if now_s < self._overflow_s + OVERFLOW_SHOWN_S:
            return "the sound card overflowed and lost samples; stop other programs, or run `padgate doctor`"
        return ""

    def _take(self, data: Any, _frames: int, _stamps: Any, flags: Any) -> None:
        # PortAudio's own stamps follow a different clock on each host, so they are not used.
        now_s = self._clock.now()
        self._silent_at_s = now_s + SILENCE_S
        if self._promote:
            self._promote = False
            promote_thread(CAPTURE_PRIORITY)
        if flags.input_overflow:
            self._overflow_s = now_s
            self._fit.restart()
        self._decimator.add(bytes(data), now_s)
