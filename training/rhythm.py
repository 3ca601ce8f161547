"""The rhythm classifier's weights, from labelled strips of intervals."""

import csv
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

from edge.detect.network import Weights
from edge.dsp.types import Floats, Indices
from edge.gate.rhythm import LABELS, features

RIDGE = 1e-3  # on the weights of standardised features


def load(corpus: Path) -> tuple[list[Floats], Indices, NDArray[np.str_]]:
    """The strips, the index of each one's label, and whose they are."""
    with (corpus / "rhythm.tsv").open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    strips = [np.array(row["intervals_s"].split(","), dtype=float) for row in rows]
    return strips, np.array([LABELS.index(r["label"]) for r in rows]), np.array([r["record"] for r in rows])


def design(strips: list[Floats]) -> Floats:
    return np.array([(1.0, *features(strip)) for strip in strips])


def fit(terms: Floats, truth: Indices) -> Floats:
    """Multinomial logistic regression with the classes weighted equally. Each label gets a row."""
    mean, scale = terms.mean(axis=0), terms.std(axis=0)
    mean[0], scale[0] = 0, 1
    x = (terms - mean) / scale
    wanted = np.eye(len(LABELS))[truth]
    share = (wanted / wanted.sum(axis=0)).sum(axis=1, keepdims=True) / len(LABELS)
    ridge = RIDGE * (np.arange(x.shape[1]) > 0)

    def loss(flat: Floats) -> tuple[float, Floats]:
        weights = flat.reshape(len(LABELS), -1)
        logs = log_softmax(x @ weights.T, axis=1)
        slope = (share * (np.exp(logs) - wanted)).T @ x + ridge * weights
        return -(share * wanted * logs).sum() + (ridge * weights**2).sum() / 2, slope.ravel()

    found = minimize(loss, np.zeros(len(LABELS) * x.shape[1]), jac=True, tol=1e-9)
    weights = found.x.reshape(len(LABELS), -1) / scale
    weights[:, 0] -= weights @ mean
    return np.asarray(weights - weights[0])


def train(corpus: Path, quick: bool) -> Weights:
    strips, truth, _ = load(corpus)
    return {"labels": fit(design(strips), truth)}
