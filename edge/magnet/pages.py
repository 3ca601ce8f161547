"""Shows an MHD analysis or an MHD simulation as a page with plots, and an analysis also as text."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec.structs import astuple

from edge.analysis.html import COLOURS, Page
from edge.dsp.types import Floats
from edge.magnet.analysis import AFTER_R_S, RATE_HZ, WAVELET, MagnetStudy, advice
from edge.magnet.model.anatomy import TWELVE_LEADS
from edge.magnet.model.flow import STEP_S, Flow
from edge.magnet.model.forward import LEADS, ForwardModel, Scene, hartmann
from edge.magnet.model.simulate import heartbeat_mv

SHOWN_S = 5.0


def summary(study: MagnetStudy) -> dict[str, object]:
    """What --json prints."""
    return {
        "lead": study.ratios[study.lead].lead,
        "start_s": study.inside.start_s,
        "seconds": study.inside.seconds,
        "reference": study.inside.origin,
        "scales": study.scales.ranked,
        "whole": study.scales.whole_score,
        "rebuilt": study.scales.rebuilt_score,
        "coupling": [one.coupling for one in study.bispectra],
        "leads": study.ratios,
        "advice": advice(study.ratios),
    }


def lines(study: MagnetStudy) -> list[str]:
    text = [f"Lead {study.ratios[study.lead].lead}, against {study.inside.origin}"]
    text.append(f"{'scale':14}{'band (Hz)':>10}{'PPV %':>8}{'Se %':>8}")
    for name, band, ppv, sensitivity in _scale_rows(study):
        text.append(f"{name:14}{band:>10}{ppv:8.1f}{sensitivity:8.1f}".replace("nan", "  -"))
    for c in (one.coupling for one in study.bispectra):
        pairs = f"{c.coupled_percent:.0f}% of pairs do"
        text.append(f"{c.name}: {c.pulse_pairs} frequencies couple to the pulse; {pairs}")
    shown = (f"{lead.lead} {'-' if math.isnan(lead.ratio) else f'{lead.ratio:.2f}'}" for lead in study.ratios)
    return [*text, "MHD to R: " + ", ".join(shown), advice(study.ratios)]


def analysis_page(name: str, study: MagnetStudy) -> Page:
    page, inside, lead = Page(f"The MHD effect in {name}"), study.inside, study.ratios[study.lead].lead
    page.warning("Not for diagnosis.")
    span = f"{inside.start_s:.0f} to {inside.start_s + inside.seconds:.0f} s"
    page.facts({"Stretch": span, "Reference beats": f"{len(inside.beats_s)}, from {inside.origin}"})
    page.heading("Which lead to trigger from")
    page.text(advice(study.ratios))
    if "outside" not in study.beats:
        page.text("With no outside stretch to subtract, the T wave counts as part of the MHD wave.")
    page.table(("Lead", "Unit", "R wave", "MHD wave", "MHD to R"), map(astuple, study.ratios))
    titles = [f"{it.lead} ({it.unit})" if it.unit else it.lead for it in study.ratios]
    _plot_beats(page, "Each lead's median beat.", titles, AFTER_R_S, study.beats)
    page.heading(f"Wavelet scales of {lead}")
    page.text("The kurtosis detector on each scale, best first. One that misses most beats goes last.")
    page.table(("Scale", "Band (Hz)", "PPV (%)", "Sensitivity (%)"), _scale_rows(study))
    _plot_scales(page, study)
    page.heading(f"Quadratic phase coupling in {lead}")
    page.table(
        ("Signal", "Segments", "Pulse (Hz)", "Coupled to the pulse", "Pairs coupled (%)", "Below 10 Hz (%)"),
        (astuple(one.coupling) for one in study.bispectra),
    )
    with page.figure("Squared bicoherence: 1 where three waves keep their phases.", height_in=3.4) as figure:
        grid = figure.subplots(1, len(study.bispectra), sharey=True)
        for axes, one in zip(grid, study.bispectra, strict=True):
            mesh = axes.pcolormesh(one.frequency_hz, one.frequency_hz, one.bicoherence, vmin=0, vmax=1)
            axes.set(title=one.coupling.name, xlabel="f1 (Hz)", aspect="equal")
        grid[0].set_ylabel("f2 (Hz)")
        figure.colorbar(mesh, ax=grid)
    return page


def _scale_rows(study: MagnetStudy) -> list[tuple[str, str, float, float]]:
    scores = (*study.scales.ranked, study.scales.rebuilt_score, study.scales.whole_score)
    return [(s.name, f"{s.low_hz:g}-{s.high_hz:g}", s.ppv_percent, s.sensitivity_percent) for s in scores]


def _plot_beats(
    page: Page, caption: str, titles: Sequence[str], after_r_s: Floats, beats: Mapping[str, Floats]
) -> None:
    """Draws a panel for each lead. `beats` holds the beat `inside` the bore, and perhaps that `outside`."""
    rows = math.ceil(len(titles) / 4)
    with page.figure(caption, height_in=0.6 + 2 * rows) as figure:
        for n, title in enumerate(titles):
            axes = figure.add_subplot(rows, min(len(titles), 4), n + 1, title=title)
            for label, beat in beats.items():
                axes.plot(after_r_s, beat[:, n], label=label, color=COLOURS[label == "inside"])
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
        figure.supxlabel("after R (s)", fontsize="medium")


def _plot_scales(page: Page, study: MagnetStudy) -> None:
    inside, scales = study.inside, study.scales
    rows = len(inside.rows) // 2 + np.arange(round(SHOWN_S * RATE_HZ))
    time_s = rows / RATE_HZ
    beats_s = inside.beats_s[(inside.beats_s >= time_s[0]) & (inside.beats_s <= time_s[-1])]
    traces = {"signal": inside.rows[:, study.lead], **scales.parts, scales.rebuilt_score.name: scales.rebuilt}
    caption = f"The {WAVELET} scales, and the sum of the best two. Grey lines are reference beats."
    with page.figure(caption, height_in=9) as figure:
        for axes, name in zip(figure.subplots(len(traces), sharex=True), traces, strict=True):
            for beat_s in beats_s:
                axes.axvline(inside.start_s + beat_s, color="0.85")
            chosen = name in scales.rebuilt_score.name
            axes.plot(inside.start_s + time_s, traces[name][rows], color=COLOURS[chosen])
            axes.set_ylabel(name)
        figure.align_ylabels()
        figure.supxlabel("time (s)", fontsize="medium")


# Gupta read these voltages of the 12 leads from Dimick's tracings at 1.5 T. They are in his table 7.
MEASURED_T = 1.5
MEASURED_MV = (0.7, 0.6, 0.2, -0.5, 0.4, 0.1, 0.4, 0.5, 0.2, 0.1, 0.1, 0.3)


def peaks_mv(model: ForwardModel, flow: Flow) -> dict[str, float]:
    """Each lead's largest voltage, with its sign."""
    wave = model.voltage_mv(flow, np.arange(0, flow.after_r_s[-1], STEP_S))
    return {name: float(lead[np.abs(lead).argmax()]) for name, lead in zip(LEADS, wave.T, strict=True)}


def simulation_page(scene: Scene, model: ForwardModel, flow: Flow, heart_rate_bpm: float) -> Page:
    page = Page(f"Simulated MHD voltage at {scene.field_t:g} T")
    page.warning("Everything on this page is simulated. It is not for diagnosis.")
    page.facts(
        {
            "Aortic radius": f"{scene.radius_mm:g} mm",
            "Turn and tilt of the arch": f"{scene.turn_deg:g}° and {scene.tilt_deg:g}°",
            "Peak flow": f"{scene.peak_flow_ml_s:g} ml/s",
            "Heart rate": f"{heart_rate_bpm:.0f} a minute",
            "Stroke volume": f"{scene.peak_flow_ml_s * np.trapezoid(flow.share, flow.after_r_s):.0f} ml",
            "Hartmann number": hartmann(scene.field_t, scene.radius_mm / 1e3),
            "Peak voltage across the arch": f"{model.wall_mv:.1f} mV",
        }
    )
    after_r_s = np.arange(-0.25, max(0.6, flow.after_r_s[-1]), STEP_S)
    wave, truth = model.voltage_mv(flow, after_r_s), heartbeat_mv(after_r_s, heart_rate_bpm)
    with page.figure("The torso and the arch, the flow into it, and the carotid lead.") as figure:
        front, side, inflow, neck = figure.subplots(1, 4)
        for axes, across, label in ((front, 0, "to the left (cm)"), (side, 1, "to the back (cm)")):
            for (nodes, triangles), colour in ((model.torso, "0.8"), (model.arch.mesh, COLOURS[1])):
                axes.triplot(*(100 * nodes[:, [across, 2]].T), triangles, color=colour, linewidth=0.4)
            axes.set(aspect="equal", xlabel=label, ylabel="up (cm)")
        inflow.plot(after_r_s, scene.peak_flow_ml_s * flow.at(after_r_s))
        inflow.set(xlabel="after R (s)", ylabel="aortic flow (ml/s)")
        neck.plot(after_r_s, wave[:, -1])
        neck.set(xlabel="after R (s)", ylabel="carotid lead (mV)")
    beats = {"outside": truth, "inside": truth + wave[:, :-1]}
    _plot_beats(page, "One beat on the 12 leads, in mV.", TWELVE_LEADS, after_r_s, beats)
    page.heading("Peak MHD voltage")
    page.text(f"The measurements are from table 7 of Gupta (2007), scaled from {MEASURED_T} T to this field.")
    model_mv = np.array(list(peaks_mv(model, flow).values()))
    measured_mv = np.append(MEASURED_MV, np.nan) * scene.field_t / MEASURED_T
    rows = zip(LEADS, model_mv, measured_mv, model_mv - measured_mv, strict=True)
    page.table(("Lead", "Model (mV)", "Measured (mV)", "Difference (mV)"), rows)
    return page
