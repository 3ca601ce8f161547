"""Where a test signal goes: a recording, a generator's waveform memory or the sound card."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from edge.dsp.types import Floats
from edge.errors import HardwareError, SettingsError
from edge.formats.record import Channel, Note
from edge.formats.registry import write_channels
from edge.formats.staging import staged
from edge.hardware.sound import portaudio
from edge.sim.signal import HEARTS, Synth

AWG_POINTS = 16384  # the memory of most low-cost generators
PLAY_RATE_HZ = 48000
PLAY_ROWS = 4800
PEAK_RATE_HZ, PEAK_S = 8000.0, 60.0  # a signal's peak is looked for at this rate, for at most this long


def write_record(
    path: Path, synths: Sequence[Synth], rate_hz: float, name: str | None = None, force: bool = False
) -> list[Path]:
    """One channel a signal, with the true beats of the first. `name` is for a signal that is no heartbeat."""
    length = round(synths[0].seconds * rate_hz)

    def read(synth: Synth, column: int, start: int, stop: int) -> Floats:
        return synth.rows(start, max(start, min(stop, length)), rate_hz)[:, column]

    roles = {kind: role for role, kind in HEARTS.items()}
    channels = []
    for synth in synths:
        role = roles.get(synth.kind, name or synth.kind)
        for column, label in enumerate((role, "pad_ref")[: 1 + has_reference(synth)]):
            channels.append(
                Channel(label, rate_hz, length, partial(read, synth, column), "mV" * (role == "ecg"))
            )
    return write_channels(path, channels, true_beats(synths[0]), force)


def has_reference(synth: Synth) -> bool:
    return synth.signal.scanner > 0 and synth.kind == "bcg"


def true_beats(synth: Synth) -> list[Note]:
    start_s, stop_s = synth.dropout_s
    beats = zip(synth.beats.times_s.tolist(), synth.beats.premature.tolist(), strict=True)
    return [Note(at_s, "beat", "premature" * early) for at_s, early in beats if not start_s <= at_s < stop_s]


def write_waveform(path: Path, synth: Synth, points: int, force: bool) -> tuple[list[Path], float]:
    """Write one lap of a looping signal, from -1 to 1. Returns the files, and the level that 1 stands for."""
    rows = synth.rows(0, points, points / synth.seconds)
    peak = float(np.abs(rows).max()) or 1.0
    with staged(path.parent, force) as scratch:
        np.savetxt(scratch / path.name, rows[:, 0] / peak, fmt="%.6f")
        if has_reference(synth):
            np.savetxt(scratch / f"{path.stem}.ref.csv", rows[:, 1] / peak, fmt="%.6f")
        if beats := [note.time_s for note in true_beats(synth)]:
            np.savetxt(scratch / f"{path.stem}.beats.csv", beats, fmt="%.6f", header="beat_s", comments="")
        others = [path.parent / file.name for file in sorted(scratch.iterdir()) if file.name != path.name]
    return [path, *others], peak


def peak_of(synth: Synth) -> float:
    return float(
        np.abs(synth.rows(0, round(min(synth.seconds, PEAK_S) * PEAK_RATE_HZ) + 1, PEAK_RATE_HZ)).max()
    )


class Speaker:
    """A sound card's output: the signal on the left, the reference circuit's on the right."""

    def __init__(self, device: str | None) -> None:
        self._library = portaudio()
        cards = {
            n: card for n, card in enumerate(self._library.query_devices()) if card["max_output_channels"]
        }
        names = ", ".join(repr(card["name"]) for card in cards.values()) or "none"
        wanted = (device or "").lower()
        exact = [n for n, card in cards.items() if card["name"].lower() == (wanted or "default")]
        found = exact or [n for n, card in cards.items() if wanted in card["name"].lower()]
        if len(found) != 1:
            raise HardwareError(
                f"no single sound output fits {device or 'default'!r} (found: {names}); give --device"
            )
        self._index = found[0]
        self._channels = min(2, cards[self._index]["max_output_channels"])

    def play(
        self, synth: Synth, seconds: float, from_s: float = 0.0, stopped: Callable[[], bool] = lambda: False
    ) -> int:
        """Play to the end, or until `stopped`. Returns how often the card ran dry."""
        if (peak := peak_of(synth)) > 1:
            raise SettingsError(
                f"the signal reaches {peak:.2g} of the output's full scale; lower its amplitude"
            )
        length, underruns = round(seconds * PLAY_RATE_HZ), 0
        try:
            stream: Any = self._library.OutputStream(
                PLAY_RATE_HZ, device=self._index, channels=self._channels, dtype="float32", latency=0.3
            )
            with stream:
                for start in range(0, length, PLAY_ROWS):
                    if stopped():
                        break
                    rows = synth.rows(start, min(start + PLAY_ROWS, length), PLAY_RATE_HZ, from_s)
                    dry = stream.write(
                        np.ascontiguousarray(rows[:, : self._channels].clip(-1, 1), np.float32)
                    )
                    underruns += bool(dry and start)
        except self._library.PortAudioError as error:
            raise HardwareError(f"the sound output failed ({error.args[0]}); check that it is free") from None
        return underruns
