"""The results of calibration: how they are saved, which are applied, and when one may no longer hold.

box/0003-loopback.toml    what belongs to the box
patient/0004-delay.toml   what belongs to one patient
applied.toml              the history, from which the results in force follow
"""

import fcntl
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import msgspec
import tomli_w
from msgspec import Struct, field

from edge.calibrate.box import BoxUnderTest
from edge.engine.places import state_dir
from edge.engine.settings import read_file
from edge.errors import PadgateError, SettingsError
from edge.files import make_folder, share, write_atomic
from edge.schema import FORMAT

Kind = Literal["delay", "loopback", "tube", "response", "budget"]
OTHER_PATIENT = "its patient has ended"


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


class Result(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    format: int = FORMAT
    id: int = 0  # given when it is saved
    kind: Kind
    source: str = ""
    method: str
    date: str = field(default_factory=now)
    board: str = ""  # empty, like `hardware`, when it was not measured on a box
    estimate: bool = False  # from a preset, not from this patient
    patient: str = ""  # the engine's token at the time
    detector: str = ""
    wave: int = 0  # the fiducial, as the engine counted them for that patient
    notes: tuple[str, ...] = ()
    values: dict[str, int | float]
    hardware: dict[str, str] = {}

    @property
    def scope(self) -> Literal["box", "patient"]:
        """The ECG's offset comes from its detector. The other sources' offsets depend on the body."""
        of_patient = self.kind == "budget" or (self.kind == "delay" and self.source != "ecg")
        return "patient" if of_patient else "box"

    @property
    def title(self) -> str:
        return f"{self.kind} {self.source}".strip()

    def facts(self) -> dict[str, Any]:
        """The result as --json prints it, with its values at the top level."""
        names = ("id", "kind", "scope", "source", "method", "date", "board", "estimate", "notes")
        absent = {"jitter_ms": None} if self.kind == "delay" else {}
        return {name: getattr(self, name) for name in names} | absent | self.values


def measured_on(box: BoxUnderTest | None) -> dict[str, Any]:
    """The fields of a result that tie it to a box and its patient."""
    return {"board": box.settings.name, "hardware": box.hardware, "patient": box.patient} if box else {}


def rounded(values: Mapping[str, float]) -> dict[str, int | float]:
    return {key: it if isinstance(it, int) else round(float(it), 3) + 0.0 for key, it in values.items()}


def new_result(
    kind: Kind, method: str, values: Mapping[str, float], box: BoxUnderTest | None, **fields: Any
) -> Result:
    return Result(kind=kind, method=method, values=rounded(values), **measured_on(box), **fields)


def hardware_changes(one: dict[str, str], other: dict[str, str]) -> list[str]:
    return [part for part in one | other if one.get(part) != other.get(part)]


def fiducial_flag(result: Result, box: BoxUnderTest) -> str:
    if result.detector and (detector := getattr(box.settings.detect, result.source)) != result.detector:
        return f"another fiducial wave: it is from the detector {result.detector}, not {detector}"
    own = (result.kind, result.scope, result.patient) == ("delay", "patient", box.patient)
    if own and box.fiducials.get(result.source, result.wave) != result.wave:
        return f"another fiducial wave: the {result.source}'s has moved since, or the patient has left"
    return ""


def flags(result: Result, box: BoxUnderTest) -> list[str]:
    """Why the result may not hold for this box now."""
    found = []
    if result.scope == "patient" and result.patient and result.patient != box.patient:
        found.append(OTHER_PATIENT)
    if result.hardware:
        if parts := hardware_changes(result.hardware, box.hardware):
            found.append(f"other hardware: board {result.board} differs in {', '.join(parts)}")
    elif result.method == "recording" and result.kind == "delay":
        found.append("from a recording, whose hardware, patient and fiducial wave may be others")
    elif result.method not in ("length", "preset"):
        found.append("from a recording, whose hardware may be another")
    return list(filter(None, [*found, fiducial_flag(result, box)]))


def differences(one: Result, other: Result) -> list[str]:
    """Why two results of one kind may differ although nothing drifted."""
    found = []
    if parts := hardware_changes(one.hardware, other.hardware):
        differ, known = f"other hardware: they differ in {', '.join(parts)}", one.hardware and other.hardware
        found.append(differ if known else "the hardware of one is not known")
    same_patient = one.patient and one.patient == other.patient
    if one.scope == "patient" and not same_patient:
        found.append("they are not known to be of one patient")
    moved = one.detector != other.detector or (same_patient and one.wave != other.wave)
    if one.detector and other.detector and moved:
        found.append("another fiducial wave")
    return found + ["one is an estimate"] * (one.estimate != other.estimate)


class Applied(Struct, frozen=True, forbid_unknown_fields=True):
    id: int
    date: str
    patient: str  # the engine's token at the time
    before: dict[str, Any]  # the settings that it changed, as they were; "none" for an unset one
    hardware: dict[str, str]
    fiducials: dict[str, int] = {}  # the number of each source's fiducial at the time


class AppliedResults(Struct, frozen=True, forbid_unknown_fields=True):
    format: int = FORMAT
    applied: tuple[Applied, ...] = ()


class ResultStore:
    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder or state_dir() / "calibration"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Two commands at once must not take one number, or drop each other's history."""
        make_folder(self.folder)
        with (self.folder / ".lock").open("a") as file:
            share(self.folder / ".lock")
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def path_of(self, result: Result) -> Path:
        return self.folder / result.scope / f"{result.id:04}-{result.kind}.toml"

    def _files(self) -> dict[int, Path]:
        named = ((re.match(r"(\d+)-", path.name), path) for path in self.folder.glob("*/*.toml"))
        return dict(sorted((int(match[1]), path) for match, path in named if match))

    def save(self, result: Result) -> Result:
        with self.locked():
            taken = [*self._files(), *(entry.id for entry in self.history())]
            result = msgspec.structs.replace(result, id=max(taken, default=0) + 1)
            write_atomic(self.path_of(result), tomli_w.dumps(msgspec.to_builtins(result)))
        return result

    def get(self, number: int) -> Result:
        if (path := self._files().get(number)) is None:
            raise SettingsError(f"no result {number} in {self.folder}; `padgate calibrate list` shows them")
        result = msgspec.structs.replace(read_file(Result, path), id=number)
        needed = {"delay": ("offset_ms", "fiducial_ms"), "response": ("corner_hz",), "budget": ("delay_ms",)}
        for key in needed.get(result.kind, ()):
            if key not in result.values:
                raise SettingsError(f"{path}: values.{key} is missing; restore the file, or measure again")
        if result.kind in ("delay", "budget") and not result.source:
            raise SettingsError(f"{path}: source is missing; restore the file, or measure again")
        return result

    def all(self, complain: Callable[[str], None]) -> list[Result]:
        """Oldest first. A file that cannot be read does not hide the others."""
        results = []
        for number in self._files():
            try:
                results.append(self.get(number))
            except PadgateError as error:
                complain(str(error))
        return results

    def history(self) -> list[Applied]:
        path = self.folder / "applied.toml"
        return list(read_file(AppliedResults, path).applied) if path.exists() else []

    def write_history(self, entries: list[Applied]) -> None:
        data = msgspec.to_builtins(AppliedResults(applied=tuple(entries)))
        write_atomic(self.folder / "applied.toml", tomli_w.dumps(data))

    def standing(self, box: BoxUnderTest) -> list[tuple[Applied, Result]]:
        """What was applied to this hardware, oldest first, without what ended with its patient."""
        files, hardware = self._files(), box.hardware
        entries = [entry for entry in self.history() if entry.hardware == hardware and entry.id in files]
        return [
            (entry, self.get(entry.id))
            for entry in entries
            if files[entry.id].parent.name == "box" or entry.patient == box.patient
        ]

    def applied(self, box: BoxUnderTest) -> list[Result]:
        return [result for _, result in self.standing(box)]


def in_force(results: list[Result]) -> list[Result]:
    """The applied `results` that no later one has replaced. Loopbacks add up, input by input."""
    slots: dict[tuple[str, ...], Result] = {}
    for result in results:
        for key in result.values if result.kind == "loopback" else ("",):
            slots[result.title, key] = result
    return [result for result in results if any(result is kept for kept in slots.values())]
