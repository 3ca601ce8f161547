"""Keeps what the operator changed, so that it outlives a restart. The profile itself is never written.

A disarm must hold even when the changes cannot be written. So a small second file, which is held open, is
emptied first: that takes no free space. It is filled again once the changes are safe, and a box that finds it
empty starts disarmed.
"""

import os
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
import tomli_w

from edge import schema
from edge.conditions import Condition
from edge.engine.settings import Settings, completed, live_values
from edge.errors import PadgateError
from edge.files import make_folder, read_text, share, write_atomic
from edge.schema import FORMAT

# A restart may bring another patient, or learn another fiducial.
PATIENT_KEYS = tuple(f"gate.{source}_{what}_ms" for source in ("pad", "ppg") for what in ("offset", "spread"))
UNSAVED_KEYS = (*PATIENT_KEYS, "detect.generator")
ARMED, RECORD, STUDY = "gate.armed", "engine.record", "engine.study"
_IN_ORDER = b"format = %d  # while this file is empty, the box starts disarmed\n" % FORMAT


class _Change(msgspec.Struct, forbid_unknown_fields=True):
    value: Any
    profile: Any  # what the profile said then; once that is edited, the profile wins


class _Saved(msgspec.Struct, forbid_unknown_fields=True):
    format: int
    changes: dict[str, _Change] = {}


class SavedChanges:
    """The loop calls `submit`, which never blocks. `tend` does the writing, on a thread of its own."""

    def __init__(self, folder: Path, profile: Settings) -> None:
        name = quote(profile.name, safe="")[:200]
        self.path, self._consent_path = folder / f"{name}.changes.toml", folder / f"{name}.consent"
        self.changes: dict[str, Any] = {}  # by dotted key
        self.failure: Condition | None = None  # is set while the changes cannot be written
        self.set_aside: Condition | None = None  # is set if the saved changes could not be used
        self._settings = profile
        self._profile = {key: _for_toml(value) for key, value in live_values(profile).items()}
        self._profile |= {RECORD: profile.engine.record, STUDY: profile.engine.study}
        self._submitted: deque[Mapping[str, Any]] = deque()
        self._unsaved = False
        self.disarms = self._disarms_held = 0  # how many were given, and how many of them are on the disk
        self._consent: int | None = None

    @property
    def disarm_held(self) -> bool:
        """Whether every disarm so far would outlive a power cut."""
        return self._disarms_held == self.disarms

    def start(self, flags: Mapping[str, Any], fresh: bool = False) -> tuple[Settings, bool]:
        """The settings to start with, and whether the box was left armed and so carries on a scan.

        `flags` win over the saved changes, and those over the profile. Of the flags, only a disarm is saved.
        """
        flags = {key.strip().lower(): value for key, value in flags.items()}
        in_order = self._open_consent()
        if fresh:
            self.submit({})
        elif not (self._load() and in_order):
            self.submit({ARMED: False})
        self.tend()
        resumed = self.changes.get(ARMED) is True and ARMED not in flags
        if STUDY in self.changes and not resumed:  # the next patient must not get the last one's code
            self.submit({STUDY: self._profile[STUDY]})
            self.tend()
        settings = schema.changed(self._settings, self.changes | dict.fromkeys(PATIENT_KEYS * resumed))
        settings = schema.changed(settings, completed(settings, flags))
        if ARMED in flags and not settings.gate.armed:
            self.submit({ARMED: False})
            self.tend()
        return settings, resumed

    def read(self) -> dict[str, Any]:
        """The saved changes that still stand. This writes nothing."""
        if not self.path.exists():
            return {}
        data = schema.parse_toml(read_text(self.path), self.path.name)
        saved = schema.build(_Saved, data, self.path.name).changes
        standing = {key: it.value for key, it in saved.items() if self._profile.get(key) == it.profile}
        schema.changed(self._settings, standing)
        return self._departures(standing)

    def submit(self, values: Mapping[str, Any]) -> None:
        self._submitted.append(values)
        self.disarms += values.get(ARMED) is False

    def tend(self) -> None:
        """Write what has been submitted. If the disk fails, each later call tries again."""
        disarms = self.disarms
        while self._submitted:
            values = {key: _for_toml(value) for key, value in self._submitted.popleft().items()}
            self.changes, self._unsaved = self._departures(self.changes | values), True
        if disarms > self._disarms_held:
            with suppress(OSError):
                self._write_consent(b"")
                self._disarms_held = disarms
        if not self._unsaved:
            return
        saved = {key: {"value": value, "profile": self._profile[key]} for key, value in self.changes.items()}
        try:
            write_atomic(self.path, tomli_w.dumps({"format": FORMAT, "changes": saved}))
            self._disarms_held = disarms
            self._write_consent(_IN_ORDER)
            self.failure, self._unsaved = None, False
        except OSError as error:
            self.failure = Condition("saving", "", {"folder": str(self.path.parent), "cause": error.strerror})

    def close(self) -> None:
        if self._consent is not None:
            os.close(self._consent)

    def _departures(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {key: it for key, it in values.items() if key not in UNSAVED_KEYS and it != self._profile[key]}

    def _open_consent(self) -> bool:
        """False if a disarm may have been given that the saved changes lack."""
        try:
            if not self._consent_path.exists():
                self._write_consent(_IN_ORDER)
            return os.fstat(self._consent_file()).st_size > 0
        except OSError:
            return False

    def _consent_file(self) -> int:
        if self._consent is not None and not os.fstat(self._consent).st_nlink:  # someone has deleted it
            self.close()
            self._consent = None
        if self._consent is None:
            make_folder(self.path.parent)
            self._consent = os.open(self._consent_path, os.O_RDWR | os.O_CREAT, 0o664)
            share(self._consent_path)
        return self._consent

    def _write_consent(self, content: bytes) -> None:
        file = self._consent_file()
        if os.fstat(file).st_size != len(content):
            os.pwrite(file, content, 0)
            os.ftruncate(file, len(content))
        os.fsync(file)

    def _load(self) -> bool:
        """False if the file could not be used. It is then renamed, so that nothing is lost."""
        try:
            self.changes = self.read()
        except PadgateError as error:
            names = (self.path.with_name(f"{self.path.name}.set-aside-{n}") for n in count(1))
            aside = next(name for name in names if not name.exists())
            with suppress(OSError):  # a folder that cannot be written has an alarm of its own
                self.path.rename(aside)
            cause = str(error).partition("; ")[0]  # the error's remedy is for a file that is still in use
            self.set_aside = Condition("set-aside", "", {"cause": cause, "name": str(aside)})
        return not self.set_aside


def _for_toml(value: Any) -> Any:
    return "none" if value is None else list(value) if isinstance(value, tuple) else value
