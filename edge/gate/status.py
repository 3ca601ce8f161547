"""The gate's conditions and figures, for the operator. Nothing here affects a pulse."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from edge.channels import RANKED
from edge.conditions import NOTE, RULES, Condition, caution_of, key_of, message
from edge.gate.events import REASONS, GateStatus, SourcePhase
from edge.gate.failover import state_of
from edge.gate.gate import Gate
from edge.gate.phase import BOUND_S, ECG, R
from edge.gate.rhythm import LEAST_INTERVALS, STRIP_S, classify
from edge.gate.track import LONGEST_S, Track
from edge.sensors import SENSORS

LEAST_STRIP_S = 15.0  # the rhythm is named once its intervals add up to this
NOTICED_S = 0.001  # a delay that is short by less than this is met
GRACE_S = 3.0  # a pulse may be this much overdue, since a missed beat or two is no cause for alarm
SLOW_BEAT_S, SLOW_BREATH_S = 2.0, 12.0  # the longest that a pulse may have to wait for either
# Rejection starves the scan when it withholds this share of at least so many beats, or so many in a row.
STARVED_SHARE, LEAST_FATES, STARVED_RUN = 0.4, 10, 5
BREATH_PATIENCE_S = 60.0  # learning takes up to eight breaths
SHUT_RUN = 20  # the breathing window counts as shut when so many beats in a row miss it
ECG_PATIENCE_S = 15.0  # an ECG that is on has locked by then
HOPELESS = 4  # a measurement is given up after this many times the beats that it takes at the least
# Two sensors contradict each other when they share less than this of the beats of the one that has fewer.
# If neither seems to lose any, the one that has more counts.
AGREEING = 0.65
SILENT_S = 4.0  # a sensor that has found no beat for this long contradicts nothing
WARNINGS = (
    *("phase", "unmatched", "delay", "irregular", "breath", "window"),  # these stop the pulses
    *("bench", "contradicted", "disputed", "wave", "offset", "unsteady", "starved", "failover"),
    *("anchor", "predicted", "fallback", "modulation", "polarity"),  # standing limits
)

Found = Iterator[Condition]


def conditions_of(gate: Gate) -> list[Condition]:
    """Everything about the signals that speaks against scanning, and the standing limits."""
    found = [*_breathing(gate), *_pulses(gate)]
    if gate.settings.mode != "respiratory":
        known = gate.phase.lag_s(gate.source) is not None
        aiming = (_failover, _offset, _delay, _prediction) if known else (_unknown_phase,)
        found += [it for check in (_signal, _witnesses, *aiming, _starving) for it in check(gate)]
    return found


def warnings_of(conditions: Sequence[Condition]) -> dict[str, str]:
    """The words of the gate's own conditions, by their documented keys."""
    return {key: message(it) for it in conditions if (key := key_of(it)) in WARNINGS}


def status_of(gate: Gate, conditions: Sequence[Condition]) -> GateStatus:
    source, settings = gate.source, gate.settings
    track = gate.tracks.get(source) or Track()
    beating = bool(track.strip) and gate.now_s - track.strip[-1][0] <= LONGEST_S
    interval_s = track.usual_s if beating else None
    intervals_s = _intervals_s(gate, track)
    cardiac = settings.mode != "respiratory"
    pulse_s, spread_s = _place_s(gate) if cardiac else (None, None)
    rotation = None
    if settings.preset == "cine" and pulse_s is not None and interval_s:
        rotation = round(pulse_s / interval_s * settings.cine_frames) % settings.cine_frames
    return GateStatus(
        source=source,
        heart_rate_bpm=60 / interval_s if interval_s else None,
        beats=gate.fates.total(),
        pulses=gate.fates[""],
        withheld={reason: n for reason, n in gate.fates.items() if reason},
        missed=gate.missed,
        intervals_s=intervals_s,
        rhythm=_rhythm(intervals_s),
        breath_rate_bpm=gate.breath.rate_bpm if gate.breathing else None,
        breath_hold=gate.breathing and gate.breath.state == "hold",
        efficiency=gate.recent.count("") / len(gate.recent) if gate.recent else None,
        offsets_ms=gate.phase.lags.offsets_ms(source),
        agreement=gate.phase.lags.agreement(source),
        prediction_error_ms=_ms(track.predictor.error_s if beating else None),
        warnings=warnings_of(conditions),
        phases={name: _phase_of(gate, name) for name in gate.health},
        phase_known=not cardiac or gate.phase.lag_s(source) is not None,
        pulse_ms=_ms(pulse_s),
        pulse_spread_ms=_ms(spread_s),
        found=track.found(gate.now_s),
        caution=caution_of(conditions),
        conditions=tuple(conditions),
        withheld_armed=dict(gate.withheld_armed),
        rotation_frames=rotation,
    )


def _ms(seconds: float | None) -> float | None:
    return None if seconds is None else 1e3 * seconds


def _intervals_s(gate: Gate, track: Track) -> tuple[float, ...]:
    return tuple(length for end_s, length in track.strip if end_s - length >= gate.now_s - STRIP_S)


@lru_cache(maxsize=1)  # the status is asked for several times a beat
def _rhythm(intervals_s: tuple[float, ...]) -> str | None:
    enough = len(intervals_s) >= LEAST_INTERVALS and sum(intervals_s) >= LEAST_STRIP_S
    return classify(intervals_s) if enough else None


def _phase_of(gate: Gate, source: str) -> SourcePhase:
    fiducial = gate.phase.fiducials[source]
    if offset := gate.phase.offset(source):
        return SourcePhase(offset.basis, _ms(offset.seconds), _ms(offset.spread_s), fiducial)
    return SourcePhase(fiducial=fiducial, progress=_progress(gate, source))


def _place_s(gate: Gate) -> tuple[float | None, float | None]:
    """Where after R a beat that came now would have its pulse, and how far either side."""
    offset, aimed = gate.phase.offset(gate.source), gate.aim()
    if offset is None or aimed.reason:
        return None, None
    next_r_s = gate.tracks[gate.source].predictor.next_s if aimed.ahead == 1 else 0.0
    return offset.seconds + aimed.wait_s - next_r_s, aimed.spread_s


def _progress(gate: Gate, source: str) -> float | None:
    """How far the measurement of the source's offset has come; None unless an ECG is measuring it."""
    ecg = gate.health.get(ECG)
    if ecg is None or state_of(ecg, gate.now_s) not in ("learning", "locked") or gate.phase.offset(source):
        return None
    if ecg.state == "learning" and gate.now_s - gate.tracks[source].first_s > ECG_PATIENCE_S:
        return None
    progress = gate.phase.lags.progress(source, ECG)
    return min(progress, 0.9) if progress < HOPELESS else None


def _about(gate: Gate, code: str, other: str = "", **values: Any) -> Condition:
    """A condition of the source in use."""
    return Condition(code, gate.source, values | ({"other": SENSORS[other].label} if other else {}))


def _signal(gate: Gate) -> Found:
    source = gate.source
    health, track = gate.health[source], gate.tracks[source]
    state = state_of(health, gate.now_s)
    causes = [it for it in health.conditions if RULES[it.code].severity != NOTE and state != "stale"]
    yield from causes
    if state == "locked":
        if track.losing(gate.now_s):
            yield _about(gate, "losing", found=track.found(gate.now_s) or 0.0)
        if track.poor:
            yield _about(gate, "poor")
        if gate.phase.provisional(source):
            yield _about(gate, "learning")
    elif not causes:
        # A signal may stumble while the patient lies down. Before the first beat, that must last to count.
        settling = not gate.fates and gate.now_s - gate.since_s[source] < (RULES[state].patience_s or 0.0)
        yield _about(gate, "learning" if settling else state)


def _witnesses(gate: Gate) -> Found:
    """Every other sensor that is locked must find the same beats as the source in use."""
    source, now_s = gate.source, gate.now_s
    for other, health in gate.health.items():
        if other == source or state_of(health, now_s) != "locked":
            continue
        tracks = gate.tracks[source], gate.tracks[other]
        overlap = gate.phase.lags.overlap(source, other)
        if overlap and all(now_s - track.last_s < SILENT_S for track in tracks):
            counts = overlap.own, overlap.others
            beats = min(counts) if any(track.lost(now_s) for track in tracks) else max(counts)
            if overlap.shared < AGREEING * beats:
                yield _about(gate, "contradicted", other, agreement=overlap.shared / beats)


def _pulses(gate: Gate) -> Found:
    """While the box is armed, the verdict is green only if a pulse has gone out lately."""
    settings, source = gate.settings, gate.source
    track = gate.tracks.get(source)
    cycle_s = (track and track.usual_s) or SLOW_BEAT_S
    cycle_s += SLOW_BREATH_S if settings.mode != "cardiac" else 0.0
    patience_s = settings.every * cycle_s + settings.holdoff_ms / 1e3 + settings.delay_ms / 1e3 + GRACE_S
    if not settings.armed or gate.now_s - gate.pulsed_s <= patience_s:
        return
    if gate.now_s - max(gate.aimed_s, gate.since_s.get(source, 0.0)) <= patience_s:
        yield _about(gate, "starting")
        return
    quiet_s = gate.now_s - max(gate.pulsed_s, gate.aimed_s)
    reasons = Counter(filter(None, list(gate.recent)[-math.ceil(quiet_s / cycle_s) :]))
    beating = track is not None and gate.now_s - track.last_s < patience_s
    cause = REASONS[reasons.most_common(1)[0][0]] if reasons and beating else "no clear beat was found"
    yield _about(gate, "overdue", seconds=quiet_s, cause=cause)


def _unknown_phase(gate: Gate) -> Found:
    """Why there is no phase to aim with, once the source has beats."""
    source, anchor, from_r = gate.source, gate.phase.anchor, gate.settings.counts_from_r
    if gate.health[source].state != "locked":
        return
    sees_r = source == ECG and (from_r or anchor == R)
    if sees_r or ((from_r or anchor in (R, ECG)) and _progress(gate, source) is not None):
        yield _about(gate, "measuring")
    elif from_r:
        yield _about(gate, "no-offset")
    elif anchor is None or anchor == R:
        yield _about(gate, "phase")
    else:
        yield _about(gate, "unmatched", anchor)


def _failover(gate: Gate) -> Found:
    source, anchor = gate.source, gate.phase.anchor
    best = next(name for name in RANKED if name in gate.health)
    if anchor is None or gate.settings.source != "auto":
        return
    if source != best:
        state = state_of(gate.health[best], gate.now_s)
        yield _about(gate, "failover", best, state="trusted less" if state == "locked" else state)
    elif anchor not in (source, R) and not gate.settings.counts_from_r:
        yield _about(gate, "anchor", anchor)


def _offset(gate: Gate) -> Found:
    source, phase = gate.source, gate.phase
    if source == ECG and phase.ecg_moved:
        yield _about(gate, "wave")
    if (offset := phase.offset(source)) is None:
        return
    if source in phase.disputed:
        yield _about(gate, "disputed", found_ms=1e3 * phase.disputed[source], held_ms=1e3 * offset.seconds)
    elif offset.basis == "estimated":
        if gate.settings.counts_from_r:
            yield _about(gate, "offset")
    elif (spread_s := gate.aim().spread_s or 0.0) > BOUND_S:
        yield _about(gate, "unsteady", spread_ms=1e3 * spread_s, bound_ms=1e3 * BOUND_S)


def _delay(gate: Gate) -> Found:
    settings, source = gate.settings, gate.source
    short_s, too_late = gate.phase.short_s(source), gate.phase.too_late(source)
    delays: dict[str, Any] = {
        "delay_ms": settings.delay_ms,
        "least_ms": math.ceil(settings.delay_ms + 1e3 * short_s),
    }
    if settings.predict != "off" or (too_late and settings.if_late == "predict"):
        if gate.recent and gate.recent[-1] == "lag":
            yield _about(gate, "passed")
        elif settings.predict == "off":
            yield _about(gate, "predicted", **delays)
    elif too_late and not settings.counts_from_r and gate.phase.anchor == R:
        yield _about(gate, "slipped")
    elif too_late:
        yield _about(gate, "delay", **delays)
    elif short_s > NOTICED_S and not (source == ECG and settings.counts_from_r):  # nothing is sooner than R
        yield _about(gate, "short", **delays)
    elif settings.source == "auto" and settings.if_late == "silent":
        others = [name for name in gate.health if name != source and gate.phase.lag_s(name) is not None]
        if others and all(map(gate.phase.too_late, others)):
            yield _about(gate, "fallback")


def _prediction(gate: Gate) -> Found:
    if (aimed := gate.aim()).lasting and aimed.reason == "irregular":
        yield _about(gate, "irregular")


def _starving(gate: Gate) -> Found:
    if not gate.settings.reject:
        return
    recent = list(gate.recent)
    rejected = recent.count("arrhythmia")
    many = len(recent) >= LEAST_FATES and rejected >= STARVED_SHARE * len(recent)
    in_af = rejected and _rhythm(_intervals_s(gate, gate.tracks[gate.source])) == "af"
    if many or in_af or recent[-STARVED_RUN:].count("arrhythmia") == STARVED_RUN:
        yield _about(gate, "starved", rejected=rejected, beats=len(recent))


def _breathing(gate: Gate) -> Found:
    breath = gate.breath
    if gate.settings.mode == "cardiac":
        return
    if not gate.breathing:
        learning = breath.state == "learning" and gate.now_s - gate.breath_usable_s <= BREATH_PATIENCE_S
        yield Condition("breath-learning" if learning else "breath")
    elif list(gate.recent)[-SHUT_RUN:].count("breath") == SHUT_RUN:
        yield Condition("window", values={"beats": SHUT_RUN})
    elif breath.origin == "modulation":
        yield Condition("modulation")
    elif breath.guessed:
        yield Condition("polarity")
