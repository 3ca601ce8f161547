"""The names of the channels, and which of them are read together."""

from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

ChannelName = Literal["pad", "pad_ref", "ecg", "ecg2", "ppg", "resp", "carotid", "aux", "aux2"]
CHANNELS: tuple[str, ...] = get_args(ChannelName)
BEAT_SOURCES = ("pad", "ecg", "ppg")
PARTNERS = {"pad": "pad_ref", "ecg": "ecg2"}


class Stream(NamedTuple):
    """Channels that are sampled together. Row `n` lies `n / rate_hz` after the timebase's zero."""

    channels: tuple[str, ...]
    rate_hz: float
    latency_s: float = 0.0  # from a deciding sample to the earliest edge; zero in replay

    @property
    def name(self) -> str:
        return self.channels[0]


def grouped(channels: Iterable[str]) -> list[tuple[str, ...]]:
    """`channels` as the streams they form: the pad with its reference, the ECG with its second lead."""
    fitted = set(channels)
    paired = {partner for lead, partner in PARTNERS.items() if lead in fitted}
    return [
        (name, PARTNERS[name]) if PARTNERS.get(name) in fitted else (name,)
        for name in CHANNELS
        if name in fitted - paired
    ]
