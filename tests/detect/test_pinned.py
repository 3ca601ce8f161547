"""The error counts of a few corpus records, so that no change moves them unseen.

After a change that is meant to move them: python -m tests.detect.test_pinned CORPUS
"""

import json
import sys
from pathlib import Path

import pytest

from tests.benchmarks.sets import Case

PINS = Path(__file__).with_name("pinned.json")
RECORDS = (
    "pad-bed/bed0_open",
    "pad-scanner/gated_bed2",
    "pad-chest/cp57",
    "ecg-3t/skyra3t",
    "ecg-mhd/inside122",
    "ppg/bidmc11",
)


def counts(corpus, record):
    case = Case(corpus / f"{record}.hea")
    outcome = case.outcome(case.replay()[0])
    return {"hit": len(outcome.hit_s), "false": len(outcome.false_s), "missed": len(outcome.missed_s)}


@pytest.mark.parametrize("record", RECORDS)
def test_error_counts_are_as_pinned(corpus, record):
    assert counts(corpus, record) == json.loads(PINS.read_text())[record]


if __name__ == "__main__":
    PINS.write_text(json.dumps({name: counts(Path(sys.argv[1]), name) for name in RECORDS}, indent=2) + "\n")
    print(PINS.read_text())
