"""A board profile: all the settings, read from TOML."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta, Struct, structs

from edge import schema
from edge.channels import BEAT_SOURCES, PARTNERS
from edge.detect.settings import DetectSettings
from edge.errors import SettingsError, nearest
from edge.files import read_text, shipped
from edge.gate.settings import GateSettings, expand_dotted, expand_preset
from edge.hardware.settings import AdcSettings, LineSettings, SoundSettings, VirtualSettings
from edge.messages import STUDY_CODE

T = TypeVar("T")
LIVE_TABLES = ("gate", "detect")  # the other tables describe hardware, and a change of them needs a restart


class EngineSettings(Struct, frozen=True, forbid_unknown_fields=True):
    realtime: bool = True  # ask for SCHED_FIFO and locked memory
    late_ms: Annotated[float, Meta(ge=0.1, le=200)] = 5.0  # a pulse later than this is dropped
    recordings: str | None = None  # their folder, which by default is `recordings` in the state folder
    record: bool = False  # record from the start; the operator's last choice is saved
    study: Annotated[str, Meta(pattern=STUDY_CODE)] = ""  # the code that begins a recording's name


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    format: int = schema.FORMAT
    name: str = ""  # by default, the file's name
    description: str = ""
    sound: SoundSettings | None = None
    adc: tuple[AdcSettings, ...] = ()
    line: LineSettings = LineSettings()
    gate: GateSettings = GateSettings()
    detect: DetectSettings = DetectSettings()
    engine: EngineSettings = EngineSettings()
    virtual: VirtualSettings | None = None  # its presence, and nothing else, makes the devices virtual

    def __post_init__(self) -> None:
        _once("channel", self.channels)
        _once("I2C address", (f"{adc.address:#x} on bus {adc.bus}" for adc in self.adc))
        pins = [*self.line.pins, *(adc.ready_pin for adc in self.adc)]
        _once("pin", (str(pin) for pin in pins if pin is not None))
        for lead, partner in PARTNERS.items():
            if partner in self.channels and lead not in self.channels:
                raise SettingsError(f"{partner} is fitted without {lead}; name the only channel {lead}")

    @property
    def channels(self) -> list[str]:
        """The fitted channels."""
        sound = self.sound.inputs if self.sound else []
        return sound + [name for adc in self.adc for name in adc.inputs]


def _once(what: str, names: Iterable[str]) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise SettingsError(f"{what} {name} is used twice; give each use its own")


def shipped_files(what: str) -> dict[str, Path]:
    """The boards, plans or presets that come with padgate, by name."""
    folder = shipped("boards") if what == "board" else shipped("calibration") / f"{what}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_file(what: str, name: str | Path) -> Path:
    """The shipped board, plan or preset with this name, or else the user's own file."""
    known, name = shipped_files(what), str(name)
    path = known.get(name) or (Path(name) if Path(name).exists() else known.get(name.lower(), Path(name)))
    if not path.exists() and not path.suffix and os.sep not in name:
        meant = nearest(name, known)
        raise SettingsError(f"no {what} {name!r}; did you mean {meant!r}? There are {', '.join(known)}")
    return path


def read_file(kind: type[T], path: Path) -> T:
    """A stored plan, preset or result."""
    return schema.build(kind, schema.parse_toml(read_text(path), str(path)), str(path))


def load_board(board: str | Path, assignments: Iterable[str] | None = None) -> Settings:
    """The profile with this name, or in this file, after any `key=value` words."""
    path = find_file("board", board)
    data = schema.parse_toml(read_text(path), str(path), needs_format=False)
    if not {key.lower() for key in data} - {"format", "name", "description"}:
        raise SettingsError(f"{path} has no input and no setting; start from one of `padgate boards`")
    gate = next(
        (table for key, table in data.items() if key.lower() == "gate" and isinstance(table, dict)), {}
    )
    gate |= expand_preset(gate)
    settings = schema.build(Settings, data, str(path))
    defaults = {"name": settings.name or path.stem}
    fitted = [name for name in BEAT_SOURCES if name in settings.channels]
    if fitted and "source" not in map(str.lower, gate):
        defaults["gate.source"] = fitted[0]
    return schema.changed(settings, defaults | parse_assignments(assignments or ()))


def parse_assignments(pairs: Iterable[str]) -> dict[str, str]:
    """`key=value` words from a command line. A key without a table belongs to [gate]."""
    values = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise SettingsError(f"{pair!r} has no value; write key=value, such as gate.delay_ms=120")
        values[key.strip() if "." in key else f"gate.{key.strip()}"] = value.strip()
    return values


def live_values(settings: Settings) -> dict[str, Any]:
    """The dotted keys that can change while the engine runs."""
    return {
        f"{table}.{key}": value
        for table in LIVE_TABLES
        for key, value in structs.asdict(getattr(settings, table)).items()
    }


def completed(settings: Settings, values: Mapping[str, Any]) -> dict[str, Any]:
    """A change with all that it implies: a preset's keys, and that a new offset has no old spread."""
    values = {key.strip().lower(): value for key, value in expand_dotted(values).items()}
    replaced = [source for source in BEAT_SOURCES if f"gate.{source}_offset_ms" in values]
    implied: dict[str, Any] = {f"gate.{source}_spread_ms": None for source in replaced}
    if set(replaced) & set(settings.gate.estimated):
        implied["gate.estimated"] = [name for name in settings.gate.estimated if name not in replaced]
    return implied | values


def with_live(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """As `schema.changed`, but quicker: it checks only the tables that the keys name."""
    tables: dict[str, dict[str, Any]] = {}
    for key, value in values.items():
        table, _, leaf = key.partition(".")
        tables.setdefault(table, {})[leaf] = value
    if all(name in LIVE_TABLES or (name == "virtual" and settings.virtual) for name in tables):
        with suppress(SettingsError):  # the whole profile's check names the key in full
            new = {name: schema.changed(getattr(settings, name), keys) for name, keys in tables.items()}
            return structs.replace(settings, **new)
    return schema.changed(settings, values)
