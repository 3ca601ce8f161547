"""The public records that the fits may use, as `manifest.tsv` lists them."""

import csv
import hashlib
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import wfdb
from numpy.typing import NDArray

from edge.api import open_record
from edge.dsp.types import Floats

MANIFEST = Path(__file__).with_name("manifest.tsv")
Kinds: TypeAlias = NDArray[np.str_]  # the database's symbol for each beat


class Record(NamedTuple):
    channels: dict[str, Floats]
    rate_hz: float
    beats_s: Floats
    kinds: Kinds


@cache
def manifest() -> list[dict[str, str]]:
    with MANIFEST.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def names(role: str, *sets: str) -> list[str]:
    """The records of these sets that are in the `fit`, or `held out`."""
    return [it["record"] for it in manifest() if it["role"] == role and it["record"].split("/")[0] in sets]


def digest(corpus: Path, name: str) -> str:
    """Of a record's samples and marks. Its header is left out, since that may carry comments."""
    files = [path for ending in ("dat", "atr", "tsv") if (path := corpus / f"{name}.{ending}").exists()]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _fitted() -> list[dict[str, str]]:
    return [it for it in manifest() if it["role"] == "fit"]


def missing(corpus: Path) -> list[str]:
    """The records of the fits that `corpus` lacks."""
    return [it["record"] for it in _fitted() if not any(corpus.glob(f"{it['record']}.*"))]


def differing(corpus: Path) -> list[str]:
    """The records of the fits that have other contents than the shipped weights were fitted to."""
    return [it["record"] for it in _fitted() if digest(corpus, it["record"]) != it["sha256"]]


@cache
def read(corpus: Path, name: str) -> Record:
    channels = open_record(corpus / f"{name}.hea").channels
    rate_hz, beats_s, kinds = channels[0].rate_hz, np.zeros(0), np.zeros(0, str)
    if (corpus / f"{name}.atr").exists():
        marks = wfdb.read_annotations(corpus / f"{name}.atr")
        beats_s, kinds = marks.sample_indices / rate_hz, np.array(marks.symbols)
    return Record({it.name: np.nan_to_num(it.all()) for it in channels}, rate_hz, beats_s, kinds)
