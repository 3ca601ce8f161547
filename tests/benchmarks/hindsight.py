"""Scores the offline beat finder on the corpus, beside the live detectors and the scanners' own triggers.

python -m tests.benchmarks.hindsight CORPUS [--write]
"""

from pathlib import Path

from edge.analysis.marks import find_reference
from tests.benchmarks.sets import SETS, cases, pooled
from tests.benchmarks.tables import PAGE, parser, publish

SCANNER_LAGS_S = (-0.05, 0.2)


def offline_outcome(case):
    return case.outcome(find_reference(case.record, case.source).times_s)


def main():
    options = parser(__doc__)
    options.add_argument("corpus", type=Path)
    given = options.parse_args()
    rows = []
    for name, rules in SETS.items():
        records = cases(given.corpus, name)
        offline = pooled([offline_outcome(case) for case in records])
        live = pooled([case.outcome(case.replay()[0]) for case in records])
        marks = [(case, case.record.vendor_marks(case.source)) for case in records]
        logged = [case.outcome(times_s, SCANNER_LAGS_S) for case, times_s in marks if len(times_s)]
        results = [offline, live, *([pooled(logged)] if logged else [])]
        cells = [f"{r.f1:.2f} ({r.false}, {r.missed})" for r in results] + [""] * (not logged)
        rows.append((name, rules.kind, *cells, f"{offline.jitter_ms:.1f}"))
    head = ("set", "data", "with hindsight", "live", "the scanner", "jitter with hindsight, ms")
    publish("hindsight", head, rows, given.write, PAGE.with_name("recordings.md"))


if __name__ == "__main__":
    main()
