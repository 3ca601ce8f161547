"""padgate generate"""

from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from edge import schema
from edge.cli.options import ForceOption, JsonOption
from edge.cli.output import print_json, warn
from edge.errors import SettingsError, nearest
from edge.sim import output
from edge.sim.signal import HEARTS, Kind, Signal, Synth

SOUND_AMPLITUDE = 0.1  # this share of full scale leaves headroom for interference, and is safe for an input
SWEEP_FROM_HZ = 0.1
MAX_ROWS = 2**30
Number = float | None


def _flag(help: str, default: str | bool = False) -> Any:
    return typer.Option(help=help, show_default=default)


def generate(
    kinds: Annotated[
        list[str],
        typer.Argument(
            metavar="KIND...", help="sine, square, pulse, sweep or noise; or any of ecg, bcg, ppg."
        ),
    ],
    out: Annotated[Path | None, _flag("A recording with its true beats: .hea, .wav, .edf or .csv.")] = None,
    awg: Annotated[Path | None, _flag("A looping waveform CSV for a generator.")] = None,
    play: Annotated[bool, typer.Option("--play", help="Play it from the sound card.")] = False,
    seconds: Annotated[float, typer.Option(help="Its length.")] = 30.0,
    amplitude: Annotated[Number, _flag("From zero to the top.", "1; 0.1 for sound")] = None,
    frequency_hz: Annotated[Number, _flag("Of a plain wave, or a sweep's first.", "1; 0.1")] = None,
    to_hz: Annotated[Number, _flag("A sweep's last frequency.", "40")] = None,
    width_ms: Annotated[Number, _flag("Of a pulse.", "50")] = None,
    rate_bpm: Annotated[Number, _flag("The heart rate.", "72")] = None,
    variability: Annotated[Number, _flag("The intervals' SD over their mean.", "0.02")] = None,
    rhythm: Annotated[str | None, _flag("regular, af, pvc or bigeminy.", "regular")] = None,
    step_bpm: Annotated[Number, _flag("The heart rate from half way on.")] = None,
    qrs_ms: Annotated[Number, _flag("The QRS width.", "90")] = None,
    t_height: Annotated[Number, _flag("The T wave over the R wave.", "0.25")] = None,
    hum: Annotated[Number, _flag("Mains hum, as a share of the amplitude.")] = None,
    mains_hz: Annotated[int | None, _flag("50 or 60.", "50")] = None,
    noise: Annotated[Number, _flag("Noise, as a share of the amplitude.")] = None,
    scanner: Annotated[Number, _flag("Scanner noise, as a share of the amplitude.")] = None,
    dropout_s: Annotated[Number, _flag("The length of a dropout.")] = None,
    dropout_at_s: Annotated[Number, _flag("Its start.", "5")] = None,
    seed: Annotated[int | None, _flag("Of all that is random.", "0")] = None,
    rate: Annotated[Number, _flag("The sample rate of --out, in Hz.", "1000; 48000 for .wav")] = None,
    name: Annotated[str | None, _flag("The channel of a plain wave in --out, such as ecg.")] = None,
    points: Annotated[int, typer.Option(min=16, max=2**24, help="The length of --awg.")] = 16384,
    device: Annotated[str | None, _flag("Part of the name of the output for --play.")] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Make a test signal with known beats."""
    given = dict(locals())
    chosen = _kinds(kinds)
    if [out is not None, awg is not None, play].count(True) != 1:
        raise SettingsError("give one of --out FILE, --awg FILE and --play")
    if len(chosen) > 1 and not out:
        raise SettingsError("only --out takes several kinds; give one")
    if not 1 <= seconds <= 86_400:
        raise SettingsError(f"--seconds {seconds:g} is out of range; give 1 to 86400")
    sound = play or (out is not None and out.suffix.lower() == ".wav")
    values = {"amplitude": SOUND_AMPLITUDE} if sound else {}
    values |= {"frequency_hz": SWEEP_FROM_HZ} if "sweep" in chosen else {}
    values |= {key: given[key] for key in Signal.__struct_fields__ if given[key] is not None}
    synths = [Synth(kind, schema.build(Signal, values), seconds, loop=bool(awg)) for kind in chosen]
    synth = synths[0]
    facts: dict[str, Any] = {"seconds": synth.seconds, "beats": len(output.true_beats(synth))}
    if out:
        rate = (output.PLAY_RATE_HZ if sound else 1000.0) if rate is None else rate
        _check_rate(synth, rate, "--rate")
        facts |= {"files": output.write_record(out, synths, rate, name, force), "rate_hz": rate}
        text = f"{facts['beats']} beats in {seconds:g} s at {rate:g} Hz"
    elif awg:
        rate = points / synth.seconds
        _check_rate(synth, rate, "--points, or fewer --seconds")
        written, peak = output.write_waveform(awg, synth, points, force)
        facts |= {"files": written, "rate_hz": rate, "peak_to_peak": 2 * peak}
        text = (
            f"Repeat it every {synth.seconds:.4f} s ({1 / synth.seconds:.6g} Hz, "
            f"{rate:.6g} points a second), {2 * peak:.3g} from peak to peak"
        )
    else:
        facts["underruns"] = output.Speaker(device).play(synth, seconds)
        text = f"Played {facts['beats']} beats in {seconds:g} s"
        if facts["underruns"]:
            warn(f"warning: the output ran dry {facts['underruns']} times; stop other programs")
    files = [str(file) for file in facts.get("files", ())]
    if as_json:
        print_json(facts | {"files": files})
    else:
        print(*files, text, sep="\n")


def _kinds(words: list[str]) -> list[Kind]:
    known = {kind: kind for kind in get_args(Kind)}
    for word in words:
        if word.lower() not in known:
            raise SettingsError(f"no signal {word!r}; did you mean {nearest(word, known)!r}?")
    kinds = list(dict.fromkeys(known[word.lower()] for word in words))
    if len(kinds) > 1 and not set(kinds) <= set(HEARTS.values()):
        raise SettingsError("only ecg, bcg and ppg go together; give any other kind alone")
    return kinds


def _check_rate(synth: Synth, rate_hz: float, fix: str) -> None:
    signal = synth.signal
    tops_hz = {"sweep": max(signal.frequency_hz, signal.to_hz), "pulse": 500 / signal.width_ms}
    plain_hz = signal.frequency_hz if synth.kind in ("sine", "square") else 25.0
    least_hz = 4 * max(tops_hz.get(synth.kind, plain_hz), signal.mains_hz if signal.hum else 0)
    if not rate_hz >= least_hz:
        raise SettingsError(
            f"this signal needs {least_hz:g} samples a second, not {rate_hz:g}; give more {fix}"
        )
    if rate_hz * synth.seconds > MAX_ROWS:
        raise SettingsError(f"that is over {MAX_ROWS} samples; give fewer --seconds, or a lower --rate")
