"""Puts a result into force on the running engine, and takes it back."""

from collections.abc import Sequence
from typing import Any

from edge import messages as m
from edge.calibrate.box import BoxUnderTest
from edge.calibrate.budget import budget_of
from edge.calibrate.results import OTHER_PATIENT, Applied, Result, ResultStore, fiducial_flag, flags, now
from edge.channels import BEAT_SOURCES
from edge.engine.store import PATIENT_KEYS
from edge.errors import PadgateError, SettingsError


def apply(result: Result, store: ResultStore, box: BoxUnderTest, force: bool = False) -> dict[str, Any]:
    """Returns the settings that changed."""
    with store.locked():
        box.ask(m.GetStatus())
        found = flags(result, box)
        if OTHER_PATIENT in found:
            raise SettingsError(f"result {result.id} belongs to a patient who has ended; measure this one")
        if found and not force:
            raise SettingsError(
                f"result {result.id} is flagged ({'; '.join(found)}); "
                f"measure again, or run `padgate calibrate apply {result.id} --force`"
            )
        if result.source:
            box.stream(result.source)
        applied = [*store.applied(box), result]
        values = _offsets(result, applied, box) | _own_settings(result, applied, box)
        plain = {key: "none" if box.value(key) is None else box.value(key) for key in values}
        entry = Applied(result.id, now(), box.patient, plain, box.hardware, box.fiducials)
        return _commit(store, box, [*store.history(), entry], values)


def roll_back(store: ResultStore, box: BoxUnderTest) -> tuple[Result, dict[str, Any]]:
    """Undo the last result that stands. Returns it, and the settings that changed."""
    with store.locked():
        box.ask(m.GetStatus())
        if not (standing := store.standing(box)):
            raise SettingsError(
                "nothing is applied to this box and patient, so there is nothing to roll back"
            )
        entry, result = standing.pop()
        values = {key: None if value == "none" else value for key, value in entry.before.items()}
        if entry.patient != box.patient:
            values = {key: value for key, value in values.items() if key not in PATIENT_KEYS}
        for source, fiducial in box.fiducials.items():
            key = f"gate.{source}_offset_ms"
            if entry.fiducials.get(source, fiducial) != fiducial and key in PATIENT_KEYS:
                values.pop(key, None)  # it was measured for an earlier fiducial
        history = store.history()
        last = max(n for n, other in enumerate(history) if other == entry)
        return result, _commit(store, box, history[:last] + history[last + 1 :], values)


def _commit(
    store: ResultStore, box: BoxUnderTest, history: list[Applied], values: dict[str, Any]
) -> dict[str, Any]:
    """Change the engine and the history together, or neither. Returns the settings that changed."""
    old, before = store.history(), {key: box.value(key) for key in values}
    store.write_history(history)
    try:
        box.ask(m.Set(values))
    except PadgateError:
        store.write_history(old)
        raise
    return {key: box.value(key) for key in values if box.value(key) != before[key]}


def _offsets(result: Result, applied: Sequence[Result], box: BoxUnderTest) -> dict[str, Any]:
    """The offsets that `result` bears on, and how sure they are. One whose fiducial has moved is left."""
    values: dict[str, Any] = {}
    estimated = set(box.settings.gate.estimated)
    for source in BEAT_SOURCES:
        affected = result.source == source or result.kind in ("loopback", "tube")
        if affected and source in box.settings.channels:
            budget = budget_of(source, applied, box)
            if budget.delay and (budget.delay is result or not fiducial_flag(budget.delay, box)):
                values[f"gate.{source}_offset_ms"] = budget.total_ms
                values[f"gate.{source}_spread_ms"] = budget.spread_ms
                estimated = estimated | {source} if budget.estimate else estimated - {source}
    return values | {"gate.estimated": tuple(sorted(estimated))} if values else {}


def _own_settings(result: Result, applied: Sequence[Result], box: BoxUnderTest) -> dict[str, Any]:
    if result.kind == "response":
        return {"gate.pad_highpass_hz": min(100.0, result.values["corner_hz"])}
    if result.kind != "budget":
        return {}
    check_ready(result.source, result.values["delay_ms"], applied, box)
    return {"gate.delay_from": "r", "gate.delay_ms": result.values["delay_ms"]}


def check_ready(source: str, delay_ms: float, applied: Sequence[Result], box: BoxUnderTest) -> None:
    """Refuse to count a delay from R that the box could not keep."""
    budget, gate = budget_of(source, applied, box), box.settings.gate
    again = f"run `padgate calibrate delay --source {source} --apply`"
    if budget.delay is None:
        raise SettingsError(f"no delay of the {source} is applied for this patient; {again} first")
    if flag := fiducial_flag(budget.delay, box):
        raise SettingsError(f"result {budget.delay.id} is flagged ({flag}); {again} again")
    if gate.source not in (source, "auto"):
        raise SettingsError(
            f"the box triggers on the {gate.source}; run `padgate set gate.source={source}` first"
        )
    if gate.if_late != "predict" and (text := budget.shortfall(delay_ms, gate, box.settings.channels)):
        raise SettingsError(text)
