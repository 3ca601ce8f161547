"""A study as a table, an animated picture and a page."""

import io
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from edge.analysis.cine.phantom import VENTRICLE_MM, premature
from edge.analysis.cine.study import PERFECT, UNTRIGGERED, CineStudy, ImageScores, SelfGating
from edge.analysis.html import COLOURS, Page
from edge.formats.staging import staged

NOTICE = "The image is simulated; the timing is real, from the recording."
PANEL_PX, LABEL_PX = 240, 24
FRAME_MS = 60  # The picture runs at about half the speed of life.
DIFFERENCE = 0.2  # This signal is white in a picture of differences; blood has 0.85.
# Each score has a label and a number of decimals.
_SCORES = {
    "ssim": ("SSIM", 3),
    "error_percent": ("Error (%)", 1),
    "ssim_with_delay": ("SSIM, delay left in", 3),
    "ssim_steady": ("SSIM against a steady heart", 3),
    "sharpness_per_mm": ("Wall sharpness (1/mm)", 2),
    "diastolic_area_error_percent": ("End-diastolic area error (%)", 1),
    "first_frame_area_error_percent": ("First frame's area error (%)", 1),
    "ejection_fraction_error_percent": ("Ejection fraction error (points)", 1),
    "piqe": ("PIQE (lower is better)", 0),
    "duration_s": ("Scan duration (s)", 1),
    "delay_ms": ("Delay (ms)", 1),
    "jitter_ms": ("Jitter (ms)", 1),
    "false_pulses": ("False pulses", 0),
    "missed_beats": ("Missed beats", 0),
}
_REPEATS = ("ssim_with_delay", "ssim_steady")  # These repeat `ssim` where there are no pulses.


def table(study: CineStudy) -> list[list[str]]:
    """A head, and a line for each score that has a value; a column for each way of triggering."""
    summaries, lines = [row.summary() for row in study.rows.values()], [["", *study.rows]]
    for key, (label, digits) in _SCORES.items():
        values = np.array([summary[key] for summary in summaries], float)
        cells = ["-" if math.isnan(value) else f"{value:z.{digits}f}" for value in values]
        if set(cells) != {"-"} and not (study.gating and key in _REPEATS):
            lines.append([label, *cells])
    counts = (f"{len(row.finished)} of {len(row.scans)}" for row in study.rows.values())
    return [*lines, ["Scans finished", *counts]]


def write(study: CineStudy, name: str, facts: Mapping[str, object], html: Path, force: bool) -> None:
    """Writes the page, and the picture beside it as a GIF. If either fails, neither is written."""
    picture = animation(study)
    with staged(html.parent, force) as scratch:
        page_of(study, name, facts, picture).save(scratch / html.name)
        (scratch / html.name).with_suffix(".gif").write_bytes(picture)


def cautions(study: CineStudy) -> list[str]:
    found = [
        f"{name}: the pulses ran out in {lost} of {len(row.scans)} scans, which the scores leave out"
        for name, row in study.rows.items()
        if (lost := len(row.scans) - len(row.finished))
    ]
    if not study.sure:
        found.append("the reference is unsure of beats in every stretch, so the true beats may be wrong")
    # Either end of the scan may cut a beat in two.
    if (gating := study.gating) and abs(gating.true_beats - len(gating.valleys_s)) > 2:
        found.append(
            f"{gating.true_beats} beats left {len(gating.valleys_s)} valleys, so the rhythm and the sorting "
            "may be wrong"
        )
    return found


def animation(study: CineStudy) -> bytes:
    """A GIF of the hardest scan, with a panel for each way of triggering."""
    scans, greys = study.hardest_scans, study.sequence.greys
    count, rows, columns = next(scan.frames.shape for scan in scans.values() if scan)
    height_px, font, pictures = round(PANEL_PX * rows / columns), ImageFont.load_default(15), []
    for frame in range(count):
        picture = Image.new("L", (PANEL_PX * len(scans), height_px + 2 * LABEL_PX))
        draw = ImageDraw.Draw(picture)
        for n, (name, scan) in enumerate(scans.items()):
            draw.text((n * PANEL_PX + 6, 3), name if scan else f"{name}: not finished", 255, font)
            if scan:
                panel = Image.fromarray(np.interp(scan.frames[frame], greys, (0, 255)).astype(np.uint8))
                panel = panel.resize((PANEL_PX - 4, height_px), Image.Resampling.BICUBIC)
                picture.paste(panel, (n * PANEL_PX + 2, LABEL_PX))
        draw.text((6, height_px + LABEL_PX + 3), NOTICE, 170, font)
        pictures.append(picture.point(lambda grey: grey & 0xFC))  # 64 greys halve the file
    file = io.BytesIO()
    pictures[0].save(file, "GIF", save_all=True, append_images=pictures[1:], duration=FRAME_MS, loop=0)
    return file.getvalue()


def draw_stills(figure: Figure, study: CineStudy, profiles: bool = True) -> None:
    """Draw the hardest scan's worst frame, its error, and a line through the ventricles over time."""
    scans, matrix, (low, high) = study.hardest_scans, study.sequence.matrix, study.sequence.greys
    line = int(np.searchsorted(matrix.y_mm[matrix.view[0]], VENTRICLE_MM[1]))
    labels = ["the worst frame", f"its error, × {1 / DIFFERENCE:g}", "a line over the cycle"][: 2 + profiles]
    errors = [s.frames - s.truth for name, s in scans.items() if s and name != UNTRIGGERED]
    shown = int(np.std(errors, axis=(2, 3)).sum(axis=0).argmax())
    grid = figure.subplots(len(labels), len(scans), squeeze=False)
    for column, (name, scan) in zip(grid.T, scans.items(), strict=True):
        title = [name, _brief(scan.scores) if scan else "not finished"]
        if len(study.starts_s) > 1 and study.rows[name].finished:
            title.append(f"mean: {_brief(study.rows[name].mean)}")
        column[0].set_title("\n".join(title), fontsize=9)
        for axes in column:
            axes.set(xticks=[], yticks=[], frame_on=False)
        if scan:
            column[0].imshow(scan.frames[shown], "gray", vmin=low, vmax=high, interpolation="bicubic")
            error = np.abs(scan.frames[shown] - scan.truth[shown])
            column[1].imshow(error, "gray", vmin=0, vmax=DIFFERENCE, interpolation="bicubic")
            if profiles:
                aspect = scan.frames.shape[1] / len(scan.frames)
                column[2].imshow(scan.frames[:, line], "gray", vmin=low, vmax=high, aspect=aspect)
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)


def _brief(scores: ImageScores) -> str:
    return f"SSIM {scores.ssim:.3f} in {scores.duration_s:.0f} s"


def page_of(study: CineStudy, name: str, facts: Mapping[str, object], gif: bytes) -> Page:
    page = Page(f"Simulated images from {name}")
    page.warning(f"{NOTICE} It shows what timing does to a drawn heart, and nothing of this patient's own.")
    for caution in cautions(study):
        page.warning(caution)
    start_s, count = study.starts_s[study.hardest], len(study.starts_s)
    which = f"The scan from {start_s:.0f} s" + f", the worst of {count}" * (count > 1)
    page.image(gif, "gif", f"{which}.", PANEL_PX * len(study.rows))
    page.facts(
        {"Sequence": study.sequence.title, **facts, "Breath": "the belt's" if study.heart.breath else "held"}
    )
    page.heading("Scores")
    head, *lines = table(study)
    page.table(head, lines)
    if study.gating:
        page.text("SSIM and errors are against the same scan of a steady heart that does not breathe.")
    else:
        page.text(
            "Each image score is the mean of the scans. A constant delay only shifts the frames, so SSIM "
            "and error are against the true beats with the same delay: they show jitter and wrong pulses. "
            "The delay shows in the SSIM with it left in, and in the first frame's area. The SSIM against a "
            "steady heart also counts what the rhythm and the breath cost."
        )
    perfect = next(iter(study.rows.values())).scans[0]
    if perfect and math.isnan(perfect.scores.piqe):
        page.text("For PIQE, run this in padgate's folder: pip install '.[piqe]'.")
    page.heading("Frames")
    moving = bool(perfect and len(perfect.frames) > 1)
    width_in = min(10.0, 2.4 * len(study.rows))
    caption = which + moving * ". In the last row time runs down: a delay slides it, jitter smears it" + "."
    with page.figure(caption, width_in, 0.6 + (2 + moving) * 0.88 * width_in / len(study.rows)) as figure:
        draw_stills(figure, study, moving)
    if study.gating:
        _self_gating(page, study.gating)
    elif count > 1:
        _scan_by_scan(page, study)
    return page


def _scan_by_scan(page: Page, study: CineStudy) -> None:
    page.heading("Scan by scan")
    with page.figure("SSIM of each scan, with the constant delay taken out.", left_in=0.8) as figure:
        axes = figure.add_subplot(xlabel="start of the scan (s)", ylabel="SSIM")
        for n, (name, row) in enumerate(study.rows.items()):
            if name != PERFECT:
                values = [scan.scores.ssim if scan else math.nan for scan in row.scans]
                axes.plot(study.starts_s, values, marker="os^vD<>"[n % 7], label=name)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(study.rows), borderpad=0)


def _self_gating(page: Page, gating: SelfGating) -> None:
    page.heading("Self-gating")
    page.facts({key.replace("_", " ").capitalize(): value for key, value in gating.summary().items()})
    times_s, percent = gating.spokes.times_s, 100 * gating.spokes.motion / gating.spokes.motion.mean()
    valleys = np.array([gating.valleys_s, np.interp(gating.valleys_s, times_s, percent)])
    early = premature(gating.valleys_s)
    with page.figure("The centre of k-space falls as blood leaves the slice.") as figure:
        axes = figure.add_subplot(xlabel="time (s)", ylabel="signal (% of its mean)")
        axes.plot(times_s, percent)
        axes.plot(*valleys[:, ~early], "o", color="black", label="valley")
        axes.plot(*valleys[:, early], "x", color=COLOURS[1], label="premature valley")
        figure.legend(loc="outside upper left", ncols=2)
