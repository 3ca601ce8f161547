"""Each fit runs, gives weights of the shipped kind, and takes no record that it must not."""

import numpy as np
import pytest

from edge.detect.network import Network, weights_of
from training import corpus as records
from training import network
from training.__main__ import FITS, main


@pytest.mark.parametrize("name", FITS)
def test_a_quick_fit_gives_weights_like_the_shipped_ones(corpus, tmp_path, name):
    main([str(corpus), "--only", name, "--quick", "--out", str(tmp_path)])
    fitted, shipped = np.load(tmp_path / f"{name}.npz"), weights_of(name)
    assert {key: it.shape for key, it in fitted.items()} == {key: it.shape for key, it in shipped.items()}
    assert all(np.isfinite(values).all() for values in fitted.values())


def test_a_fit_gives_the_same_weights_each_time(corpus, tmp_path):
    for folder in "ab":
        main([str(corpus), "--only", "pad", "--quick", "--out", str(tmp_path / folder)])
    first, second = (np.load(tmp_path / folder / "pad.npz") for folder in "ab")
    assert all(np.array_equal(first[key], second[key]) for key in first)


@pytest.mark.parametrize(("name", "row_hz"), [("ecg", 250.0), ("ppg", 100.0)])
def test_the_network_that_is_fitted_is_the_one_that_runs(name, row_hz):
    weights = weights_of(name)
    live = Network(weights, row_hz)
    inputs = np.random.default_rng(0).normal(0, 0.5, (60 * live.bin_rows, len(weights["first"]) // 12))
    odds, hindsight = [], []
    for row in inputs.tolist():
        for column, value in enumerate(row):
            live.put(column, value)
        live.step()
        odds.append(live.odds)
        hindsight += [live.hindsight] * (live.hindsight is not None)
    fitted = network.forward(weights, inputs[None], live.bin_rows)
    np.testing.assert_allclose(odds, fitted[0][0], atol=0.01)
    np.testing.assert_allclose(hindsight, fitted[2][0], atol=0.01)


def test_no_scanner_s_log_and_no_person_of_a_semi_synthetic_ecg_is_in_a_fit(corpus):
    fitted = {it["record"] for it in records.manifest() if it["role"] == "fit"}
    assert not any("bore" in name or "7t" in name for name in fitted)
    made = [path.stem for name in ("ecg-mhd", "ecg-gradient") for path in (corpus / name).glob("*.hea")]
    people = {f"ecg-clinic/mit{stem[-3:]}" for stem in [*made, "118"]}
    assert len(people) > 5
    assert not people & fitted


def test_missing_records_are_named(tmp_path):
    with pytest.raises(SystemExit, match=r"lacks \d+ of the records.*README"):
        main([str(tmp_path), "--out", str(tmp_path)])


def test_a_copy_with_other_bytes_is_named_and_still_fitted(corpus, tmp_path, capsys):
    for folder in corpus.iterdir():
        if folder.name != "rhythm.tsv":
            (tmp_path / folder.name).symlink_to(folder)
    (tmp_path / "rhythm.tsv").write_text((corpus / "rhythm.tsv").read_text() + "\n")
    assert not records.differing(corpus)
    main([str(tmp_path), "--only", "rhythm", "--out", str(tmp_path / "out")])
    assert "rhythm differs" in capsys.readouterr().out
    assert np.load(tmp_path / "out" / "rhythm.npz")["labels"].shape == weights_of("rhythm")["labels"].shape
