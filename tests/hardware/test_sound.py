import numpy as np
import pytest

from edge.dsp.decimate import antialias_delay
from edge.errors import HardwareError
from edge.hardware.settings import Fault, SoundSettings, VirtualSettings
from edge.hardware.sound import SoundCard, find_card
from edge.sim.devices.board import VirtualBoard
from edge.sim.devices.wire import Wire
from tests.hardware.simulated import SimulatedClock


class Library:
    """Gives a card one block at a time."""

    PortAudioError, read_available = OSError, 0

    def __init__(self, *names, channels=2):
        self.cards = [{"name": name, "max_input_channels": channels} for name in names]

    def query_devices(self):
        return self.cards

    def RawInputStream(self, **options):
        self.options = options
        return self

    def start(self):
        pass

    def give(self, card, block, overflowed=False):
        self.read = lambda _: (block, overflowed)
        card.read(0.0)


def play(wave, seconds=2.0, ppm=0, channels=2, **keys):
    settings, clock, rows = SoundSettings("card", **keys), SimulatedClock(), {}
    library = Library("card", channels=channels)
    card = SoundCard(library, [], settings, clock, rows.__setitem__)
    frames = library.options["blocksize"]
    for n in range(int(seconds * settings.rate_hz / frames)):
        times_s = (n * frames + np.arange(frames)) / (settings.rate_hz * (1 + ppm / 1e6))
        clock.time_s = times_s[-1]
        block = np.column_stack(wave(times_s))[:, :channels].astype(np.float32)
        library.give(card, block.tobytes())
    assert np.all(np.diff(list(rows)) == 1)
    return card, np.array(list(rows)) / 500, np.array(list(rows.values()))


@pytest.mark.parametrize(
    ("keys", "channels", "expected", "note"),
    [
        ({"left": "ecg", "right": "ppg"}, 2, {"ecg": 0.1, "ppg": 0.2}, ""),
        ({"right": "ecg"}, 2, {"ecg": 0.2}, ""),
        ({"left": "ecg2", "right": "ecg"}, 2, {"ecg": 0.2, "ecg2": 0.1}, ""),
        ({"left": "ecg", "right": "ppg"}, 1, {"ecg": 0.1}, "ppg is not heard"),
        ({"left": "ecg"}, 1, {"ecg": 0.1}, ""),
    ],
)
def test_either_side_carries_any_channel(keys, channels, expected, note):
    card, _, rows = play(lambda t: (0.1 + 0 * t, 0.2 + 0 * t), 1, channels=channels, **keys)
    assert dict(zip(SoundSettings("card", **keys).inputs, rows[-1], strict=False)) == pytest.approx(expected)
    assert note in card.note and bool(note) == bool(card.note)


def test_clipping_on_an_unused_side_spoils_nothing():
    _, _, rows = play(lambda t: (1 + 0 * t, 0.2 + 0 * t), 1, right="ecg")
    assert np.isfinite(rows).all()


def overflowing(lost_blocks, seconds):
    """The card's reports every 0.2 s, and its rows, when these blocks of 2 ms are lost."""
    library, clock, rows, reports = Library("card"), SimulatedClock(), {}, []
    card = SoundCard(library, [], SoundSettings("card"), clock, rows.__setitem__)
    for n in range(round(500 * seconds)):
        times_s = (96 * n + np.arange(96)) / 48000
        clock.time_s = times_s[-1] + 0.0004 * (n % 3)
        if n not in lost_blocks:
            block = np.column_stack([times_s / 100] * 2).astype(np.float32).tobytes()
            library.give(card, block, overflowed=n - 1 in lost_blocks)
        if n % 100 == 99:
            reports.append((card.check(), card.running))
    return library.options, reports, rows


def test_the_buffer_is_long_and_an_overflow_costs_little_more_than_was_lost():
    options, reports, rows = overflowing({1500, 1501, 1502}, 4)
    assert options["latency"] > 0.06
    assert options["blocksize"] == 96
    assert 3 < np.diff(list(rows)).max() <= 10  # what the pipeline bridges
    delay_s = antialias_delay(96) / 48000
    assert max(abs(100 * rows[row][0] + delay_s - row / 500) for row in range(1530, 1990)) < 0.0005
    assert "overflowed" in reports[15][0]
    assert all(running for _, running in reports[1:])


def test_an_overflow_at_the_start_is_no_failure_but_endless_ones_are():
    assert set(overflowing({10}, 1)[1]) == {("", True)}
    with pytest.raises(HardwareError, match="overflowed"):
        overflowing(range(0, 3000, 2), 6)


def test_reading_in_batches_gives_the_rows_that_reading_each_block_does():
    def listen(batch_s):
        clock, rows, reads = SimulatedClock(), {}, 0
        virtual = VirtualSettings(sound_drift_ppm=200, faults=(Fault("sound-stall", 3, 0.06),))
        library = VirtualBoard(virtual, clock, Wire.create()).portaudio(SoundSettings("virtual"))
        card = SoundCard(library, library.cards(), SoundSettings("USB Audio"), clock, rows.__setitem__)
        while clock.now() < 5:
            reads += card.read(clock.now() + batch_s)
            assert not card.check()
        return reads, np.array([rows[row] for row in range(1250, 2450)])

    (many, each), (few, batched) = listen(0), listen(0.05)
    assert few <= 125 + 3 * 100 < many  # single blocks until the clock is fitted, then 3 reads a batch
    assert abs(each - batched).max() < 1e-4


def tone(hz, times_s):
    return np.sin(2 * np.pi * hz * times_s)


@pytest.mark.parametrize(("rate_hz", "block_ms"), [(48000, 2), (44100, 1)])
def test_the_heartbeat_band_comes_through_on_time_and_the_whine_does_not(rate_hz, block_ms):
    def wave(t):  # 1005 Hz and 1490 Hz would fold to 5 Hz and 10 Hz
        return 0.1 * tone(5, t) + 0.4 * tone(1005, t) + 0.4 * tone(1490, t), 0.9 * tone(2995, t)

    _, times_s, values = play(wave, 4, ppm=200, rate_hz=rate_hz, block_ms=block_ms)
    delay_s = antialias_delay(rate_hz / 500) / rate_hz
    late = times_s > 2.5
    assert delay_s < 0.005
    assert abs(values[late, 0] - 0.1 * tone(5, times_s[late] - delay_s)).max() < 2e-4
    assert abs(values[:, 1]).max() < 1e-4


def test_the_pad_can_be_on_the_right():
    _, _, values = play(lambda t: (0 * t + 0.1, 0 * t + 0.2), 1, pad_on="right")
    assert np.allclose(values, [0.2, 0.1])


def test_clipping_by_the_whine_is_marked_though_the_filter_hides_it():
    _, times_s, values = play(lambda t: (np.clip(2 * tone(1000, t) * (abs(t - 1) < 0.1), -1, 1), 0 * t))
    assert np.isinf(values[abs(times_s - 1) < 0.09, 0]).all()
    assert np.isfinite(values[abs(times_s - 1) > 0.12, 0]).all()
    assert np.isfinite(values[:, 1]).all()


def test_a_mono_card_works_and_says_so():
    card, _, values = play(lambda t: (0 * t + 0.1, 0 * t), 1, channels=1)
    assert values.shape[1] == 1
    assert "mono" in card.note


def test_a_card_is_found_by_name_under_any_number():
    library = Library("HDMI (hw:0,0)", "USB Audio CODEC: - (hw:3,0)")
    assert find_card(library, SoundSettings("USB Audio CODEC: - (hw:1,0)")) == 1
    assert find_card(library, SoundSettings("usb audio")) == 1
    with pytest.raises(HardwareError, match=r"found: 'HDMI"):
        find_card(library, SoundSettings("wm8731"))
    with pytest.raises(HardwareError, match="more of the name"):
        find_card(Library("USB one", "USB two"), SoundSettings("USB"))
