"""Takes the operator through a plan."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from edge.bench.checks import Outcome, run_step
from edge.bench.plan import LINE_CHECKS, Step
from edge.bench.rigs import LEVELS, Rig
from edge.calibrate.box import BoxUnderTest, Guide
from edge.errors import SettingsError
from edge.sim.devices.board import LINE_PEAK_V
from edge.sim.output import AWG_POINTS, peak_of, write_waveform
from edge.sim.signal import PLAIN
from edge.sim.world import SUPPLY_V

Via = Literal["virtual", "cable", "generator"]
LEAST_AWG_RATE_HZ = 500


def run_steps(
    steps: Sequence[Step], rig: Rig, via: Via, guide: Guide, waveforms: Path, force: bool = False
) -> Iterator[Outcome]:
    """Run the steps in the order that needs the least rewiring. A generator's files go to `waveforms`."""
    fitted = rig.box.settings.channels
    told = ""
    for number, step in enumerate(arranged(steps, fitted), 1):
        if step.input not in fitted:
            yield Outcome(step, note=f"{step.input} is not fitted", skipped=True)
            continue
        if via != "virtual":
            wiring, file = _wiring(step, via, rig.box), waveforms / f"step-{number:03}.csv"
            words = [wiring] * (wiring != told)
            if via == "generator" and step.check not in LINE_CHECKS:
                words.append(_setting(step, rig.box.stream(step.input).unit, file, force))
            if words:
                guide.ask(" ".join(words))
            told = wiring
        yield run_step(step, rig)


def arranged(steps: Sequence[Step], fitted: Sequence[str]) -> list[Step]:
    """Group the steps by input. A pulse's form is the same on every input, so it is checked on one."""
    kept: list[Step] = []
    for step in steps:
        twins = [k for k in kept if k.check == "pulse" and (k.name, k.pulse) == (step.name, step.pulse)]
        if step.check != "pulse" or not twins:
            kept.append(step)
        elif twins[0].input not in fitted:
            kept[kept.index(twins[0])] = step
    order = list(dict.fromkeys(step.input for step in kept))
    return sorted(kept, key=lambda step: (order.index(step.input), step.check in LINE_CHECKS))


def _wiring(step: Step, via: Via, box: BoxUnderTest) -> str:
    if step.check in LINE_CHECKS:
        return f"Wire {box.line_cable(step.input)}."
    if via == "generator":
        return f"Wire the generator to the {step.input} input."
    if (info := box.stream(step.input)).unit == "FS":
        right = "".join(f", and its right output to the {name} input" for name in info.channels[1:])
        return f"Wire the card's left output to the {step.input} input{right}."
    return f"Wire the card's left output through the bias network to the {step.input} input."


def _setting(step: Step, unit: str, file: Path, force: bool) -> str:
    signal = step.signal
    synth = step.synth(LEVELS[unit] * (LINE_PEAK_V if unit == "FS" else 1))
    if (peak_v := peak_of(synth)) > (LINE_PEAK_V if unit == "FS" else SUPPLY_V / 2):
        raise SettingsError(
            f"step {step.name!r} would overdrive {step.input} with {peak_v:.2g} V; lower its amplitude"
        )
    offset = "no offset" if unit == "FS" else "offset 1.65 V"
    if step.kind in PLAIN:
        width = f", {signal.width_ms:g} ms wide" if step.kind == "pulse" else ""
        swing_v = synth.signal.amplitude * (1 if step.kind == "pulse" else 2)
        return f"Set it to {step.kind}, {signal.frequency_hz:g} Hz{width}, {swing_v:.2g} Vpp, {offset}."
    points = max(AWG_POINTS, round(LEAST_AWG_RATE_HZ * synth.seconds))
    files, peak = write_waveform(file, synth, points, force)
    second = "".join(f", and {f} in step with it on pad_ref" for f in files if f.name.endswith(".ref.csv"))
    return (
        f"Load {file}{second}. Repeat it every {synth.seconds:.4f} s ({1 / synth.seconds:.6g} Hz), "
        f"{2 * peak:.2g} Vpp, {offset}."
    )
