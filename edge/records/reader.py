"""Opens a recording of any supported format."""

from collections.abc import Mapping
from pathlib import Path

from edge.channels import CHANNELS
from edge.records.record import Channel, Record


def open_record(
    path: Path | str,
    rate_hz: float | None = None,
    roles: Mapping[str, str] | None = None,
    source: str = "pad",
) -> Record:
    """`rate_hz` is for files that state none; `roles` maps a role such as `ecg` to a channel's name."""
    import wfdb

    data = wfdb.rdrecord(str(Path(path).with_suffix("")))

    def channel(n: int) -> Channel:
        return Channel(
            data.sig_name[n], data.fs, data.sig_len, lambda a, b: data.p_signal[a:b, n], data.units[n]
        )

    named = {name: channel(n) for n, name in enumerate(data.sig_name)}
    wanted = {name: name for name in named if name in CHANNELS} | dict(roles or {})
    return Record(Path(path), list(named.values()), {role: named[name] for role, name in wanted.items()})
