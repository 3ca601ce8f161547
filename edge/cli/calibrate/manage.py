"""padgate calibrate budget, list, compare, apply and rollback"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

from edge import schema
from edge.calibrate import apply as applying
from edge.calibrate.apply import roll_back
from edge.calibrate.budget import budget_of
from edge.calibrate.results import (
    OTHER_PATIENT,
    ResultStore,
    differences,
    fiducial_flag,
    flags,
    in_force,
    new_result,
    rounded,
)
from edge.channels import BEAT_SOURCES, BeatSource
from edge.cli.box_flags import Target
from edge.cli.options import JsonOption, SocketOption, print_json, warn, with_flag_groups
from edge.errors import EngineError, SettingsError
from edge.files import printable

Number = Annotated[int, typer.Argument(metavar="ID", help="A result's number, as `list` shows it.")]


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{round(value, 2) + 0.0:g}"
    if isinstance(value, tuple):
        return ",".join(value) or "none"
    return "none" if value is None else str(value)


def print_lines(*texts: str) -> None:
    for text in texts:
        print(printable(text))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[_shown(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print_lines(*("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells))


def changes_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {_shown(value)}" for key, value in values.items()) or "no setting changed"


@with_flag_groups
def budget(
    target: Target,
    source: Annotated[
        BeatSource | None, typer.Option(help="Whose budget.", show_default="the gate's source")
    ] = None,
    delay_ms: Annotated[float | None, typer.Option(help="The delay from R that you want.")] = None,
    apply: Annotated[bool, typer.Option("--apply", help="Set that delay on the engine.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show where the time from R to the pulse goes, and set a delay from R."""
    if apply and (delay_ms is None or target.board):
        raise SettingsError("--apply sets a delay on the running engine; give --delay-ms, and no --board")
    if (box := target.known()) is None:
        raise EngineError("no engine is running; start `padgate run`, or give --board")
    gate, store = box.settings.gate, ResultStore()
    if delay_ms is not None:
        schema.changed(gate, {"delay_ms": delay_ms})
    fitted = [name for name in BEAT_SOURCES if name in box.settings.channels]
    chosen: Any = source or (fitted[0] if gate.source == "auto" and fitted else gate.source)
    applied = store.applied(box)
    found = budget_of(chosen, applied, box)
    shortfall = "" if delay_ms is None else found.shortfall(delay_ms, gate, fitted)
    figures = {f"{name}_ms": part.ms for name, part in found.parts.items()} | {"total_ms": found.total_ms}
    if delay_ms is not None:
        figures |= {"delay_ms": delay_ms, "wait_ms": delay_ms - found.total_ms}
    flag = fiducial_flag(found.delay, box) if found.delay else ""
    facts = {"source": chosen, "estimate": found.estimate, **rounded(figures), "flags": [flag] * bool(flag)}
    facts |= {"basis": {name: part.basis for name, part in found.parts.items()}}
    facts |= {} if delay_ms is None else {"met": not shortfall}
    refused = shortfall and not (apply and gate.if_late == "predict")
    if apply and delay_ms is not None and not refused:
        applying.check_ready(chosen, delay_ms, applied, box)
        result = new_result("budget", "sum", figures, box, source=chosen, estimate=found.estimate)
        facts["applied"] = applying.apply(store.save(result), store, box)
    if as_json:
        print_json(facts)
    else:
        rows = [(name, f"{part.ms:z7.1f} ms", part.basis) for name, part in found.parts.items()]
        rows.append(("total", f"{found.total_ms:z7.1f} ms", f"from R to the {chosen}'s earliest pulse"))
        if delay_ms is not None and not shortfall:
            rows.append(("wait", f"{figures['wait_ms']:7.1f} ms", f"to make {delay_ms:g} ms from R"))
        print_table(rows)
        if "applied" in facts:
            print_lines(f"Applied: {changes_text(facts['applied'])}")
    if flag:
        warn(f"warning: {flag}; measure the delay again")
    if refused:
        raise SettingsError(shortfall)
    if shortfall:
        warn(
            f"warning: {delay_ms:g} ms from R is before the {chosen}'s own pulse, so the pulses are predicted"
        )


@with_flag_groups
def list_results(
    target: Target,
    everything: Annotated[
        bool, typer.Option("--all", help="Also the results of patients who have ended.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """List the saved results, with those in force and those that do not fit this box."""
    box, store = target.known(), ResultStore()
    used = {result.id for result in in_force(store.applied(box))} if box else set()
    flagged = [(result, flags(result, box)) for result in store.all(lambda text: warn(f"warning: {text}"))]
    flagged = [(result, found) for result, found in flagged if everything or OTHER_PATIENT not in found]
    if as_json:
        print_json(
            {"results": [r.facts() | {"in_force": r.id in used, "flags": found} for r, found in flagged]}
        )
        return
    if not flagged:
        print_lines(f"There are no results in {store.folder}.")
        return
    rows = []
    for result, found in flagged:
        keys = [key for key in result.values if key.endswith("latency_ms") or key == "delay_ms"]
        value = ", ".join(f"{key} {_shown(result.values[key])}" for key in keys or list(result.values)[:1])
        state = "; ".join(["in force"] * (result.id in used) + ["estimate"] * result.estimate + found)
        origin = result.id, result.date[:16].replace("T", " "), result.board or "-"
        rows.append((*origin, result.scope, result.title, result.method, value, state))
    print_table([("ID", "DATE", "BOARD", "OF", "KIND", "METHOD", "VALUE", "STATE"), *rows])
    if box is None:
        warn(
            "note: no engine is running, so nothing is marked as in force or flagged; --board names a profile"
        )


def compare(first: Number, second: Number, as_json: JsonOption = False) -> None:
    """Set two results side by side."""
    one, other = ResultStore().get(first), ResultStore().get(second)
    if one.title != other.title:
        raise SettingsError(
            f"result {first} is a {one.title} and {second} a {other.title}; give two of one kind"
        )
    change = {
        key: round(other.values[key] - value, 3) for key, value in one.values.items() if key in other.values
    }
    found = differences(one, other)
    if as_json:
        print_json({"first": one.facts(), "second": other.facts(), "change": change, "flags": found})
        return
    rows: list[tuple[object, ...]] = [(one.title, f"result {first}", f"result {second}", "change")]
    rows += [
        (name, getattr(one, name) or "-", getattr(other, name) or "-", "")
        for name in ("date", "board", "method")
    ]
    rows += [
        (key, one.values.get(key, "-"), other.values.get(key, "-"), change.get(key, ""))
        for key in one.values | other.values
    ]
    print_table(rows)
    print_lines(*(f"Flagged: {flag}" for flag in found))


def apply(
    number: Number,
    force: Annotated[bool, typer.Option("--force", help="Apply it although it is flagged.")] = False,
    socket: SocketOption = None,
    as_json: JsonOption = False,
) -> None:
    """Apply a saved result to the running engine."""
    store = ResultStore()
    result = store.get(number)
    with Target(socket=socket).engine() as box:
        changed = applying.apply(result, store, box, force)
    if as_json:
        print_json({"id": number, "applied": changed})
    else:
        print_lines(f"Applied result {number}, {result.title}: {changes_text(changed)}")


def rollback(socket: SocketOption = None, as_json: JsonOption = False) -> None:
    """Take back the result that was applied last."""
    with Target(socket=socket).engine() as box:
        result, changed = roll_back(ResultStore(), box)
    if as_json:
        print_json({"id": result.id, "restored": changed})
    else:
        print_lines(f"Rolled back result {result.id}, {result.title}: {changes_text(changed)}")
