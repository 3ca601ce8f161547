"""Scores the rhythm classifier on people that it was not fitted on.

python -m tests.benchmarks.rhythm CORPUS
"""

import sys
from pathlib import Path

import numpy as np

from edge.analysis.rhythm import two_step
from edge.gate.rhythm import LABELS, classify
from training.rhythm import design, fit, load


def held_out(terms, truth, people, tested=None):
    """Each person's labels from weights fitted on all the others. `tested` replaces their features."""
    tested = terms if tested is None else tested
    said = np.empty_like(truth)
    for person in np.unique(people):
        own = people == person
        said[own] = (tested[own] @ fit(terms[~own], truth[~own]).T).argmax(axis=1)
    return said


def recalls(said, truth):
    return [100 * np.mean(said[truth == n] == n) for n in range(len(LABELS))]


def main(corpus):
    strips, truth, people = load(corpus)
    terms = design(strips)
    random = np.random.default_rng(0)
    jittered = [strip + np.diff(random.normal(0, 0.008, len(strip) + 1)) for strip in strips]
    results = {
        "default, each person held out": held_out(terms, truth, people),
        "the same, beats jittered by 8 ms": held_out(terms, truth, people, design(jittered)),
        "the same, hearts slowed by a quarter": held_out(
            terms, truth, people, design([s / 0.75 for s in strips])
        ),
        "default as shipped, on what it was fitted on": np.array([LABELS.index(classify(s)) for s in strips]),
        "piekarski": np.array([LABELS.index(two_step(s)) for s in strips]),
    }
    print(f"{len(strips)} strips of {len(set(people))} people; recall of {', '.join(LABELS)}, and its mean")
    for name, said in results.items():
        found = recalls(said, truth)
        print(f"| {name} |", " | ".join(f"{value:.1f}" for value in (*found, np.mean(found))), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
