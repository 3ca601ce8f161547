"""Fits the rhythm classifier's weights, and scores it on people that it was not fitted on.

python -m tests.benchmarks.rhythm CORPUS
"""

import csv
import sys
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from edge.analysis.intervals import two_step
from edge.gate.rhythm import LABELS, classify, features

RIDGE = 1e-3  # on the weights of standardised features


def load(corpus):
    """The strips, the index of each one's label, and whose they are."""
    with (corpus / "rhythm.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    strips = [np.array(row["intervals_s"].split(","), dtype=float) for row in rows]
    return strips, np.array([LABELS.index(r["label"]) for r in rows]), np.array([r["record"] for r in rows])


def design(strips):
    return np.array([(1.0, *features(strip)) for strip in strips])


def fit(terms, truth):
    """Multinomial logistic regression with the classes weighted equally; a row of weights a label."""
    mean, scale = terms.mean(axis=0), terms.std(axis=0)
    mean[0], scale[0] = 0, 1
    x = (terms - mean) / scale
    wanted = np.eye(len(LABELS))[truth]
    share = (wanted / wanted.sum(axis=0)).sum(axis=1, keepdims=True) / len(LABELS)
    ridge = RIDGE * (np.arange(x.shape[1]) > 0)

    def loss(flat):
        weights = flat.reshape(len(LABELS), -1)
        logs = log_softmax(x @ weights.T, axis=1)
        slope = (share * (np.exp(logs) - wanted)).T @ x + ridge * weights
        return -(share * wanted * logs).sum() + (ridge * weights**2).sum() / 2, slope.ravel()

    found = minimize(loss, np.zeros(len(LABELS) * x.shape[1]), jac=True, tol=1e-9)
    weights = found.x.reshape(len(LABELS), -1) / scale
    weights[:, 0] -= weights @ mean
    return weights - weights[0]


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
    for label, weights in zip(LABELS[1:], fit(terms, truth)[1:], strict=True):
        print(f'"{label}": ({", ".join(f"{w:.2f}" for w in weights)}),')
    random = np.random.default_rng(0)
    jittered = [strip + np.diff(random.normal(0, 0.008, len(strip) + 1)) for strip in strips]
    results = {
        "default, each person held out": held_out(terms, truth, people),
        "the same, beats jittered by 8 ms": held_out(terms, truth, people, design(jittered)),
        "the same, hearts slowed by a quarter": held_out(
            terms, truth, people, design(s / 0.75 for s in strips)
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
