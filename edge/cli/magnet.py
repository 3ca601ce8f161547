"""padgate clean, and padgate mhd analyse and simulate."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from edge.analysis.hindsight import filled
from edge.cli.options import ForceOption, JsonOption, command_group
from edge.cli.output import print_json, progress, say, warn
from edge.cli.record_flags import RecordFlags, parse_roles
from edge.errors import PadgateError, RecordError
from edge.formats.record import Channel, Note, Recording
from edge.formats.registry import write_channels
from edge.formats.staging import refuse_existing, save_text
from edge.magnet import leads as picking
from edge.magnet import offline
from edge.magnet.live import LONGEST_BASELINE_S
from edge.magnet.model.flow import at_rate, flow_from_ppg, standard_flow
from edge.magnet.model.forward import ForwardModel, Scene
from edge.magnet.model.simulate import Visit
from edge.magnet.model.simulate import simulate as simulated
from edge.magnet.removal.remover import Method

OUTSIDE_HELP = "The seconds that were recorded outside the bore, or a second record made there."
LeadOption = Annotated[
    list[str] | None,
    typer.Option("--lead", metavar="NAME", help="An ECG lead. Repeatable.", show_default="all of them"),
]


def clean(
    reading: RecordFlags,
    path: Annotated[Path, typer.Argument(metavar="REC", help="A recording with 1 to 12 ECG leads.")],
    outside: Annotated[str, typer.Option(metavar="A:B|REC", help=OUTSIDE_HELP)],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The cleaned leads: .csv, .hea, .edf or .wav.")],
    method: Annotated[Method, typer.Option(help="gregory needs a carotid lead or a PPG.")] = Method.FOLLOW,
    beats: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Also write stroke volume and transit time.")
    ] = None,
    stroke_volume_ml: Annotated[
        float | None, typer.Option(help="The stroke volume at rest, which makes the others absolute.")
    ] = None,
    path_m: Annotated[float, typer.Option(help="From the heart to the PPG, along the arteries.")] = 0.85,
    names: LeadOption = None,
    force: ForceOption = False,
) -> None:
    """Remove the magnet's MHD wave from an ECG. Not for diagnosis."""
    check_range("--path-m", path_m, 0.1, 3)
    if stroke_volume_ml is not None:
        check_range("--stroke-volume-ml", stroke_volume_ml, 1, 300)
    record = reading.open(path, "ecg")
    leads = picking.ecg_leads(record, names)
    other, outside_leads, span_s = open_outside(outside, record, leads, reading)
    check_outputs([out, *filter(None, [beats])], [record, other], force)
    baseline = picking.rows_between(outside_leads, span_s, LONGEST_BASELINE_S)[1]
    driver, is_ppg = offline.reference_of(record) if method is Method.GREGORY else (None, False)
    with progress(path.name, record.seconds) as done:
        cleaned = offline.clean(leads, baseline, method, driver, is_ppg, done)
    # A CSV heading would gain the unit, and the leads keep their own names.
    written = [replace(c, unit="") for c in cleaned.leads] if out.suffix.lower() == ".csv" else cleaned.leads
    write_channels(out, written, force=force)
    for warning in cleaned.warnings():
        warn(f"warning: {warning}")
    others = sum(not beat.normal for beat in cleaned.beats)
    learned = f"; the wave was learned by {cleaned.learned_s[0]:.0f} s" if cleaned.learned_s else ""
    say(f"{out}: {', '.join(c.name for c in leads)}, processed by {method}. Not for diagnosis.")
    say(f"{len(cleaned.beats)} beats, {others} of them unlike those outside{learned}")
    if beats or stroke_volume_ml:
        ppg = picking.measured(record, record.roles["ppg"]) if "ppg" in record.roles else None
        _report(offline.circulation(leads, cleaned, ppg, stroke_volume_ml or math.nan, path_m), beats, force)


def check_range(flag: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise PadgateError(f"{flag} {value:g} is out of range; give {least:g} to {most:g}")


def check_outputs(paths: list[Path], inputs: list[Recording], force: bool) -> None:
    """Refuse before the work is done. Not even --force replaces an input."""
    taken = {record.path.resolve() for record in inputs}
    for path in paths:
        if path.resolve() in taken:
            raise RecordError(f"{path} is already an input or an output; choose another name")
        taken.add(path.resolve())
    refuse_existing(paths, force)


def open_outside(
    text: str, record: Recording, leads: list[Channel], reading: RecordFlags
) -> tuple[Recording, list[Channel], tuple[float, float]]:
    """Returns the record that --outside names, its channel for each of `leads`, and the seconds to use."""
    if span_s := picking.stretch(text):
        return record, leads, span_s
    if not (Path(text).exists() or Path(f"{text}.hea").exists()):
        raise RecordError(f"--outside {text!r} is neither seconds nor a record; write 0:30, or name a file")
    # The outside record need not have the carotid lead or the PPG.
    roles = [
        f"{role}={name}" for role, name in parse_roles(reading.channels).items() if role.startswith("ecg")
    ]
    other = replace(reading, channels=roles).open(Path(text), "ecg")
    return other, picking.same_leads(other, record, leads), (0.0, math.inf)


def _report(table: offline.Circulation, path: Path | None, force: bool) -> None:
    if path:
        columns = (["" if math.isnan(v) else f"{round(v, 4):.10g}" for v in column] for column in table)
        rows = (table._fields, *zip(*columns, strict=True))
        save_text(path, "".join(",".join(row) + "\n" for row in rows), force)
    for name, values in list(table._asdict().items())[2:]:
        if np.isfinite(values).any():
            low, middle, high = np.nanquantile(values, (0.05, 0.5, 0.95))
            say(f"{name}: median {middle:.3g}, 5th to 95th percentile {low:.3g} to {high:.3g}")


TABLE_AND_SETTLING_S = 15.0  # By default, the analysis starts this long after the outside stretch.
LONGEST_PPG_S = 120.0


def analyse(
    reading: RecordFlags,
    path: Annotated[Path, typer.Argument(metavar="REC", help="A recording with 1 to 12 ECG leads.")],
    outside: Annotated[str | None, typer.Option(metavar="A:B|REC", help=OUTSIDE_HELP)] = None,
    inside: Annotated[
        str | None,
        typer.Option(
            metavar="A:B", help="The seconds to analyse.", show_default="all, from 15 s after --outside"
        ),
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            help="The true beats: ecg, an annotator or a file.", show_default="marks beside it, or ecg"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="The page of plots.", show_default="REC.mhd.html here"),
    ] = None,
    names: LeadOption = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Rank the wavelet scales, measure phase coupling, and say which lead to trigger from."""
    from edge.magnet import pages
    from edge.magnet.analysis import SHORTEST_S, MagnetStudy, main_lead, stretch_of

    record = reading.open(path, "ecg")
    leads = picking.ecg_leads(record, names)
    lead, inputs, before, span_s = main_lead(record, leads), [record], None, (0.0, math.inf)
    if outside:
        other, outside_leads, outside_s = open_outside(outside, record, leads, reading)
        inputs.append(other)
        before = stretch_of(other, outside_leads, lead, outside_s, reference if other is record else None)
        if other is record:
            span_s = (outside_s[1] + TABLE_AND_SETTLING_S, math.inf)
            if not inside and span_s[0] + SHORTEST_S > record.seconds:
                raise PadgateError(f"too little of {path} follows --outside; give the seconds with --inside")
    if not (chosen_s := picking.stretch(inside) if inside else span_s):
        raise PadgateError(f"--inside {inside!r} is no stretch; write seconds such as 60:120")
    out = out or Path(f"{record.stem}.mhd.html")
    check_outputs([out], inputs, force)
    with progress(record.path.name) as done:
        result = MagnetStudy(leads, lead, stretch_of(record, leads, lead, chosen_s, reference), before, done)
        pages.analysis_page(record.path.name, result).save(out, force)
    if as_json:
        print_json(pages.summary(result))
    else:
        say(*pages.lines(result), f"Plots: {out}")


def simulate(
    reading: RecordFlags,
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The record: .hea, .csv, .edf or .wav. The plots go beside it."),
    ] = Path("mhd.hea"),
    field_t: Annotated[float, typer.Option("--field", help="Tesla; negative turns the field round.")] = 1.5,
    radius_mm: Annotated[float, typer.Option(help="The aorta's radius.")] = 16.0,
    turn_deg: Annotated[float, typer.Option(help="Swing the arch about the body's axis, to the back.")] = 0.0,
    tilt_deg: Annotated[float, typer.Option(help="Lean the arch to the left.")] = 0.0,
    peak_flow_ml_s: Annotated[float, typer.Option(help="The peak flow in the aorta.")] = 400.0,
    heart_rate_bpm: Annotated[
        float | None, typer.Option("--heart-rate", help="Beats a minute.", show_default="72, or the PPG's")
    ] = None,
    ppg: Annotated[
        Path | None, typer.Option(metavar="REC", help="Take the flow's shape from this PPG.")
    ] = None,
    seconds: Annotated[float, typer.Option(help="The record's length.")] = 60.0,
    outside_s: Annotated[float, typer.Option(help="Begin with so many seconds outside the bore.")] = 0.0,
    force: ForceOption = False,
) -> None:
    """Compute the MHD voltage on 12 leads and a carotid lead; write a record with its truth, and plots."""
    from edge.magnet import pages

    check_range("--field", field_t, -14, 14)
    check_range("--radius-mm", radius_mm, 5, 20)  # A wider tube would cut itself inside the bend.
    check_range("--turn-deg", turn_deg, -180, 180)
    check_range("--tilt-deg", tilt_deg, -90, 90)
    check_range("--peak-flow-ml-s", peak_flow_ml_s, 0, 1500)
    check_range("--seconds", seconds, 2, 1800)
    check_range("--outside-s", outside_s, 0, seconds)
    bpm = 72.0 if heart_rate_bpm is None else heart_rate_bpm
    check_range("--heart-rate", bpm, 20, 250)
    flow, inputs = standard_flow(bpm), [reading.open(ppg, "ppg")] if ppg else []
    for record in inputs:
        pulse = record.need("ppg")
        samples = filled(picking.rows_between([pulse], (0, math.inf), LONGEST_PPG_S)[1])[:, 0]
        flow, own_bpm = flow_from_ppg(samples, pulse.rate_hz)
        bpm = heart_rate_bpm or own_bpm
        flow = at_rate(flow, own_bpm, bpm)
    plots = out.parent / f"{out.stem}.html"
    check_outputs([out, plots], inputs, force)
    scene = Scene(field_t, radius_mm, turn_deg, tilt_deg, peak_flow_ml_s)
    model = ForwardModel(scene)
    made = simulated(model, flow, Visit(seconds, outside_s, bpm))
    write_channels(out, made.channels(), [Note(float(at_s), "beat") for at_s in made.beats_s], force)
    pages.simulation_page(scene, model, flow, bpm).save(plots, force)
    say(f"{model.wall_mv:.1f} mV across the arch at peak flow. Simulated peaks in mV:")
    say(", ".join(f"{name} {peak:z.2f}" for name, peak in pages.peaks_mv(model, flow).items()))
    say(f"Record: {out}  Plots: {plots}")


mhd = command_group("Analyse or simulate the magnet's effect on the ECG.", analyse, simulate)
