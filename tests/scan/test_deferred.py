"""Genotypes that are multiplied as they are stored give what their standardised columns give."""

import numpy as np
import pytest
from bed_reader import to_bed

import hdinfer as hd
from hdinfer._deferred import Deferred, formed, squared_lengths
from hdinfer._linalg import project
from hdinfer.data.genotypes.plink import read_plink
from hdinfer.data.sources import as_source
from hdinfer.design.candidates import Candidates
from hdinfer.design.reading import ROUGH_ERROR


def literal(calls, centred):
    filled = np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)
    values = filled - centred * filled.mean(axis=0)
    return values / np.where(filled.std(axis=0) > 0, np.sqrt(np.mean(values**2, axis=0)), np.inf)


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("n", [301, 2203])
@pytest.mark.parametrize("kind", ["int8", "bed", "bed with gaps"])
def test_products_and_lengths_are_those_of_the_standardised_columns(rng, tmp_path, kind, n, centred):
    calls = rng.binomial(2, rng.uniform(0.02, 0.98, 700), (n, 700)).astype(float)
    calls[:, 5], rows = 2, rng.permutation(n)[:-40]
    calls[rng.random(calls.shape) < 0.02 * kind.endswith("gaps")] = np.nan
    to_bed(tmp_path / "study.bed", calls)
    source = as_source(calls.astype(np.int8), "x") if kind == "int8" else read_plink(str(tmp_path / "study"))[0]
    candidates, expected = Candidates(source, rows=rows, centred=centred), literal(calls[rows], centred)
    directions = 1 + rng.standard_normal((5, len(rows)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def job(block):
        assert isinstance(block, Deferred)
        own = directions.astype(block.gain.dtype)
        return np.vstack([project(own, block)[:, 0], squared_lengths(block) / len(rows), formed(block)[:, 0]])

    wanted = np.vstack([directions @ expected, np.mean(expected**2, axis=0), expected])
    np.testing.assert_allclose(candidates.deferred().scan(job), wanted, rtol=0, atol=1e-11)
    if kind != "int8":
        np.testing.assert_allclose(candidates.rough().deferred().scan(job), wanted, rtol=0, atol=ROUGH_ERROR * n**0.5)


def test_columns_of_another_length_are_measured(rng):
    calls = rng.binomial(2, 0.3, (50, 20)).astype(np.int8)
    lengths = Candidates(as_source(calls, "x")).unscaled().deferred().scan(squared_lengths)
    np.testing.assert_array_equal(lengths[0], np.sum(calls.astype(int) ** 2, axis=0))


@pytest.mark.parametrize("model", [hd.GeneralizedLinear, hd.MultivariateLinear])
def test_bytes_on_disk_give_the_results_of_floats_in_memory(rng, tmp_path, model):
    calls = rng.binomial(2, rng.uniform(0.05, 0.95, 12_000), (200, 12_000)).astype(np.int8)
    y = calls[:, [3, 7000]] @ [1.2, -1.2] + rng.standard_normal(200)
    np.save(tmp_path / "x.npy", calls)
    ours, plain = (model(y, x) for x in (np.load(tmp_path / "x.npy", mmap_mode="r"), calls.astype(float)))
    columns = ["estimate", "se", "pvalue", "pvalue_robust"]
    np.testing.assert_allclose(ours.scan()[columns], plain.scan()[columns], rtol=1e-7, atol=1e-12)
    assert ours.fit().selected == plain.fit().selected != []


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("change", ["one value", "the top bit", "two rows swapped"])
def test_a_change_to_mapped_bytes_is_noticed(rng, tmp_path, order, change):
    calls = np.asarray(rng.binomial(2, 0.3, (60, 30)), np.int8, order)
    calls[:2, 9] = 0, 2
    np.save(tmp_path / "x.npy", calls)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    model = hd.GeneralizedLinear(rng.standard_normal(60), mapped)
    mapped[:2, 9] = {"one value": (1, 2), "the top bit": (-128, 2), "two rows swapped": (2, 0)}[change]
    with pytest.raises(OSError, match="has changed since it was opened"):
        model.scan()
