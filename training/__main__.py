"""Fits every weight that padgate ships. `README.md` says how to gather the records."""

import argparse
import importlib
import sys
from pathlib import Path

import numpy as np

from training import corpus as records

FITS = ("rhythm", "pad", "ppg", "ecg")  # each is a module here, and a file in SHIPPED
SHIPPED = Path(__file__).parents[1] / "edge" / "detect" / "weights"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m training", description="Fit padgate's weights.")
    parser.add_argument("corpus", type=Path, help="the folder with the records of training/manifest.tsv")
    parser.add_argument("--only", choices=FITS, action="append", help="fit these alone")
    parser.add_argument("--out", type=Path, default=SHIPPED, help="a folder, in place of the shipped weights")
    parser.add_argument("--quick", action="store_true", help="a few cases and steps, to see that it runs")
    options = parser.parse_args(arguments)
    if options.quick and options.out == SHIPPED:
        sys.exit("A quick fit finds no beats, so it may not replace the shipped weights; add --out FOLDER.")
    if missing := records.missing(options.corpus):
        sys.exit(
            f"{options.corpus} lacks {len(missing)} of the records (the first is {missing[0]});"
            " gather them as training/README.md says."
        )
    if differing := records.differing(options.corpus):
        print(f"The weights will not be the shipped ones, since {differing[0]} differs from the manifest.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only or FITS:
        weights = importlib.import_module(f"training.{name}").train(options.corpus, options.quick)
        path = options.out / f"{name}.npz"
        np.savez(
            path, allow_pickle=False, **{key: values.astype(np.float16) for key, values in weights.items()}
        )
        print(f"{name}: {sum(values.size for values in weights.values())} weights in {path}")


if __name__ == "__main__":
    main()
