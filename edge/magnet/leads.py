"""Picks a record's ECG leads, and the stretch that was recorded outside the bore."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edge.dsp.types import Floats
from edge.errors import RecordError
from edge.formats.record import Channel, Recording, at_one_rate
from edge.formats.roles import name_key, pick_channel

MOST_LEADS = 12
_LEAD = re.compile(
    r"(e[ck]g)?(lead)?((ml)?i{1,3}|a?v[rlf]|v[1-9]?r?|mcl[1-6])|(e[ck]g|lead|e[ck]glead)\d{0,2}"
)
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "µv": 1e-6, "μv": 1e-6}


def ecg_leads(record: Recording, names: Sequence[str] | None = None) -> list[Channel]:
    """The leads in `names`, or else all that have a lead's name or role, in file order and at one rate."""
    if names:
        chosen = [pick_channel(record, name) for name in names]
    else:
        role_of = {id(channel): role for role, channel in record.roles.items()}
        chosen = [c for c in record.channels if role_of.get(id(c), _role_by_name(c)) in ("ecg", "ecg2")]
    leads = [measured(record, c) for c in record.channels if any(c is other for other in chosen)]
    if not leads:
        raise RecordError(f"{record.path} has no ECG lead, only {record.listing}; name each with --lead")
    if len(leads) > MOST_LEADS:
        raise RecordError(f"{record.path} has {len(leads)} leads; choose up to {MOST_LEADS} with --lead")
    return at_one_rate(leads)


def measured(record: Recording, channel: Channel) -> Channel:
    """Returns `channel`, but refuses a simulation's true ECG, which would give the answer away."""
    if name_key(channel.name).startswith("truth"):
        raise RecordError(f"{channel.name} in {record.path} is a truth channel, never an input; pick another")
    return channel


def same_leads(outside: Recording, inside: Recording, leads: Sequence[Channel]) -> list[Channel]:
    """The outside record's channel for each lead, by name or else by role, at the lead's rate and unit."""
    found = []
    for lead in leads:
        fits = [c for c in outside.channels if name_key(c.name) == name_key(lead.name)]
        for role in inside.roles.keys() & outside.roles.keys():
            # Two standard names that differ are two different leads, whatever their roles.
            unspecific = role in (name_key(lead.name), name_key(outside.roles[role].name))
            if unspecific and inside.roles[role].name == lead.name:
                fits.append(outside.roles[role])
        if not fits:
            raise RecordError(
                f"{outside.path} has no lead {lead.name}, only {outside.listing}; "
                "choose leads that both records have with --lead"
            )
        found.append(_in_unit(measured(outside, fits[0]), lead.unit).at_rate(lead.rate_hz))
    return found


def stretch(text: str) -> tuple[float, float] | None:
    """The seconds in `A:B`, or None if the text is not of that form. An end that is left out is open."""
    start, colon, stop = text.partition(":")
    try:
        return (float(start or 0), float(stop or math.inf)) if colon else None
    except ValueError:
        return None


def rows_between(
    leads: Sequence[Channel], span_s: tuple[float, float], most_s: float
) -> tuple[float, Floats]:
    """Returns the start and the rows of a stretch. Of a long stretch, only the last `most_s` are taken."""
    (start_s, stop_s), seconds, rate_hz = span_s, max(c.seconds for c in leads), leads[0].rate_hz
    if not (0 <= start_s < min(stop_s, seconds) and (stop_s == math.inf or stop_s <= seconds + 1)):
        raise RecordError(
            f"{start_s:g}:{stop_s:g} is no stretch of a record of {seconds:.0f} s; give START:END within it"
        )
    stop_s = min(stop_s, seconds)
    start, stop = round(max(start_s, stop_s - most_s) * rate_hz), round(stop_s * rate_hz)
    rows = np.column_stack([lead.padded(start, stop) for lead in leads])
    return start / rate_hz, np.where(np.isfinite(rows), rows, np.nan)


def _role_by_name(channel: Channel) -> str:
    return "ecg" if _LEAD.fullmatch(name_key(channel.name)) else ""


def _in_unit(channel: Channel, unit: str) -> Channel:
    given, wanted = _VOLTS.get(channel.unit.lower()), _VOLTS.get(unit.lower())
    if not given or not wanted:
        return channel
    return replace(channel, fetch=lambda start, stop: channel.read(start, stop) * given / wanted, unit=unit)
