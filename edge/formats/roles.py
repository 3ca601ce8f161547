"""Gives each channel its role, and finds the scanner's syncs, from the usual names or the user's flags."""

import re
from collections.abc import Mapping

import numpy as np

from edge.channels import CHANNELS, PARTNERS
from edge.errors import RecordError
from edge.formats.record import Channel, Note, Recording, is_flat, onsets
from edge.sensors import SENSORS

# In order of preference: lead II usually has the tallest R wave.
_LEADS = ("ii", "mlii", "i", "mli", "v5", "iii", "mliii", "avf", "v4", "v6", "v2", "v3", "v1", "avl", "avr")
_LEAD_NAMES = tuple(
    prefix + lead for lead in (*_LEADS, "v", "mcl1") for prefix in ("", "lead", "ecg", "ekg", "ecglead")
)
USUAL_NAMES = {name: (name, *sensor.aliases) for name, sensor in SENSORS.items()} | {
    "pad_ref": ("padref", "padreference", "ref", "reference"),
    "ecg2": ("ecg2", "ekg2"),
}
USUAL_NAMES["ecg"] += _LEAD_NAMES
# A label with one of these words names something derived from a signal, or another thing altogether.
_NOT_SIGNALS = re.compile(
    r"rate|hr|bpm|rr|trig(ger)?s?|mark(er)?s?|peaks?|beats?|events?|interval|quality|status|time|truth|"
    r"pressure|output|sync|ttl|gate|scanner|volume|derived|ref(erence)?"
)
# A label may end with its unit, and in EDF begin with its type.
_AFFIXES = re.compile(
    r"[_ ](?:[mµu]?v|volts?|au|fs|raw|counts?)$|^(?:bio|misc) |^ecg (?=e[ck]g)|^resp (?=r[es]|be|br)"
)
_SYNC_WORDS = re.compile(r"(?:f?mri?|scan(?:ner)?|vol(?:ume)?)?(?:trig(?:ger)?s?|sync|ttl)")
_OTHER_TRIGGERS = re.compile(r"stim\w*|button|response|gate|out(?:put)?|task|event")
# Brain Products' amplifiers mark a volume as R128, or as T 1 through their TriggerBox.
_SYNC_MARKER = re.compile(r"(?:\w+/)?(?:R128|[TV] *1(?:_on|_off)?|V|TR|volume)", re.IGNORECASE)
_STEADY = 0.05  # A nameless input marks volumes if most of its intervals vary by less than this share.


def assign_roles(record: Recording, given: Mapping[str, str], source: str) -> None:
    """Fill `record.roles`: what is `given` first, then by name, and last a lone channel as `source`."""
    _find_syncs(record, given.get("sync"))
    roles = {
        role: pick_channel(record, name)
        for role, name in given.items()
        if role != "sync" and name.lower() != "none"
    }
    idle = [c for c in record.channels if c is record.sync or (record.scanner and is_flat(c))]

    def fill(role: str, names: tuple[str, ...], by_words: bool = False) -> None:
        if role in given or role in roles:
            return
        free = [c for c in record.channels if all(c is not taken for taken in (*roles.values(), *idle))]
        keys = [_sensor_named(c.name) if by_words else name_key(c.name) for c in free]
        fits = [
            (c, key) for name in names for c, key in zip(free, keys, strict=True) if key == name_key(name)
        ]
        if fits:
            roles[role] = fits[0][0]
        if not role.startswith("ecg") and fits[1:] and fits[0][1] == fits[1][1]:
            record.warnings.append(
                f"{record.path} has two channels named like {fits[0][0].name}; the first is taken as {role}, "
                f"or pick one with --channel {role}=NUMBER"
            )

    leads = record.preferred.get("ecg", ()) + USUAL_NAMES["ecg"]
    if source == "ecg":
        fill("ecg", (*leads, "cardiac"))  # BIDS has this one word for pulse and ECG
    for role in CHANNELS:
        fill(role, record.preferred.get(role, ()) + USUAL_NAMES.get(role, (role,)))
    plainly_named = "ecg" in roles
    for role in SENSORS:
        fill(role, (role,), by_words=True)
    if "ecg" in roles and "ecg" not in given:
        fill("ecg2", leads if plainly_named else ("ecg",), by_words=not plainly_named)
    if not roles and source not in given:
        roles = _by_position(record, source, given)
    for lead, partner in PARTNERS.items():
        if lead in roles and partner in roles and roles[lead].rate_hz != roles[partner].rate_hz:
            record.warnings.append(f"{record.path}: {partner} is left out, as its rate is not that of {lead}")
            del roles[partner]
    record.roles = {role: roles[role] for role in CHANNELS if role in roles}


def _find_syncs(record: Recording, name: str | None) -> None:
    """Note the scanner's syncs, from the markers or the channel that `name` or a usual name points to."""

    def is_sync(note: Note) -> bool:
        if name is None:
            return note.kind == "marker" and bool(_SYNC_MARKER.fullmatch(note.text))
        return note.kind == "marker" and name_key(name) in (
            name_key(note.text),
            name_key(note.text.rpartition("/")[2]),
        )

    if name is not None:
        record.notes = [n._replace(kind="marker") if n.kind == "sync" else n for n in record.notes]
        record.notes = [note for note in record.notes if note.kind != "marker" or note.text]
    record.notes = [note._replace(kind="sync") if is_sync(note) else note for note in record.notes]
    if len(record.times_of("sync")) or (name or "").lower() == "none":
        return
    named = (
        [c for c in record.channels if _names_sync(c.name)] if name is None else [pick_channel(record, name)]
    )
    nameless = [c for c in record.channels if name is None and c.name.lower().startswith("digital")]
    for channel in named + nameless:
        waits_s = np.diff(times_s := onsets(channel))
        steady = len(waits_s) > 1 and np.median(np.abs(np.diff(waits_s))) < _STEADY * np.median(waits_s)
        if times_s and (steady or any(channel is other for other in named)):
            record.sync = channel
            record.notes += [Note(time_s, "sync") for time_s in times_s]
            return
    if name is not None:
        raise RecordError(f"{record.path}: channel {name} has no pulses to take as syncs; pick another")
    record.sync = next(iter(named), None)


def _names_sync(label: str) -> bool:
    """`MR trigger` is the scanner's, and `ECG trigger` or `stimulus TTL` is not."""
    words = _words(label)
    others = {word for name, sensor in SENSORS.items() for word in (name, *sensor.aliases)} - {"pulse"}
    return any(map(_SYNC_WORDS.fullmatch, words)) and not any(
        word in others or _OTHER_TRIGGERS.fullmatch(word) for word in words
    )


def _words(label: str) -> list[str]:
    # EDF calls a lead against the common reference `ECG-REF`.
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", label).lower().removesuffix("-ref"))


def telling_name(record: Recording, channel: Channel) -> str:
    """The name to export a channel under. That is its role if its own name does not say what it is."""
    role = next((role for role, taken in record.roles.items() if taken is channel), None)
    return channel.name if role is None or is_usual(channel.name) else role


def is_usual(name: str) -> bool:
    return any(name_key(name) in names for names in USUAL_NAMES.values())


def role_named(name: str) -> str:
    """The role that a name alone points to, if any."""
    return next((role for role, names in USUAL_NAMES.items() if name_key(name) in names), _sensor_named(name))


def name_key(name: str) -> str:
    return re.sub(r"[\W_]", "", _AFFIXES.sub("", name.strip().lower()))


def _sensor_named(label: str) -> str:
    """The one sensor that the words of a label such as `EKG - ERS100C` name, if there is one."""
    words = _words(label)
    named = {name for name, sensor in SENSORS.items() if {name, *sensor.aliases} & set(words)}
    return named.pop() if len(named) == 1 and not any(map(_NOT_SIGNALS.fullmatch, words)) else ""


def pick_channel(record: Recording, name: str) -> Channel:
    """The channel that has this name or number, or whose label has this word."""
    for same in (str, str.casefold, name_key):
        if fits := [channel for channel in record.channels if same(channel.name) == same(name)]:
            if fits[1:]:
                raise RecordError(f"{record.path} has two channels named {name}; give its number instead")
            return fits[0]
    if name.isdecimal() and 1 <= int(name) <= len(record.channels):
        return record.channels[int(name) - 1]
    if len(fits := [c for c in record.channels if name.casefold() in c.name.casefold().split()]) == 1:
        return fits[0]
    raise RecordError(f"{record.path} has no channel {name!r}; use one of {record.listing}, or its number")


def _by_position(record: Recording, source: str, given: Mapping[str, str]) -> dict[str, Channel]:
    """A lone channel is the source, and nameless stereo is wired like the box."""
    first, *others = [c for c in record.channels if c is not record.sync] or record.channels
    nameless = all(channel.name.isdecimal() for channel in (first, *others))
    if others and not (nameless and len(others) == 1):
        return {}
    if others and source == "pad":
        return {"pad": first} | ({} if "pad_ref" in given else {"pad_ref": others[0]})
    if others or not nameless:
        record.warnings.append(f"{record.path}: channel {first.name} is taken as {source}; see --channel")
    return {source: first}
