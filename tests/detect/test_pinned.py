"""The error counts of some corpus records, so that no change moves them unseen.

After a change that is meant to move them: python -m tests.detect.test_pinned CORPUS >
tests/detect/pinned.json
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.benchmarks.sets import Case
from tests.conftest import ROOT

PINS = Path(__file__).with_name("pinned.json")
PATTERNS = (
    *("pad-bed/bed0_open", "pad-scanner/gated_bed2", "pad-chest/cp40"),
    *("ecg-3t/*", "ecg-7t/*", "ecg-mhd/inside122", "ecg-noise/nst118e06", "ecg-noise/nst118e12"),
    *("ppg/bidmc13", "ppg-bore/*"),
)


def counts(corpus, patterns):
    found = {}
    for header in (header for pattern in patterns for header in sorted(corpus.glob(f"{pattern}.hea"))):
        case = Case(header)
        hit, false, missed, _ = map(len, case.outcome(case.replay()[0]))
        found[f"{header.parent.name}/{header.stem}"] = {"hit": hit, "false": false, "missed": missed}
    return found


@pytest.mark.parametrize("compiled", ["1", "0"], ids=["compiled", "python"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_error_counts_are_as_pinned(corpus, pattern, compiled):
    command = [sys.executable, "-m", __name__, corpus, pattern]
    done = subprocess.run(
        command, capture_output=True, cwd=ROOT, env=os.environ | {"PADGATE_COMPILED": compiled}
    )
    pinned = {name: it for name, it in json.loads(PINS.read_text()).items() if Path(name).match(pattern)}
    assert pinned
    assert json.loads(done.stdout) == pinned


if __name__ == "__main__":
    print(json.dumps(counts(Path(sys.argv[1]), sys.argv[2:] or PATTERNS), indent=2))
