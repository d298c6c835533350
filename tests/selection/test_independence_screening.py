"""`method="mis"`, beside a literal version that takes one response and one candidate at a time."""

import numpy as np
import pandas as pd
import pytest
from literal import residuals, spline_block, standardise

import hdinfer as hd
from hdinfer.design.rows import Rows
from hdinfer.selection.stepwise.batched_lasso import LEVELS, group_lasso_paths

N = 80


def descended(y, groups):
    """The groups' lengths at each level, by block coordinate descent."""
    top = max(np.linalg.norm(y @ group) / np.sqrt(group.shape[1]) for group in groups)
    parts, lengths = np.zeros((len(groups), len(y))), []
    for level in top * LEVELS:
        for _ in range(25):
            for part, group in zip(parts, groups, strict=True):
                free = group @ ((y - parts.sum(axis=0) + part) @ group)
                part[:] = free * max(0, 1 - level * np.sqrt(group.shape[1]) / np.linalg.norm(free))
        lengths.append(np.linalg.norm(parts, axis=1))
    return np.transpose(lengths)


def literal_terms(y, blocks, permutations):
    def rss(terms, *more):
        return np.sum(residuals(y, np.hstack([np.ones((N, 1)), *(blocks[k] for k in terms), *more])) ** 2)

    terms = []
    for permutation in permutations:
        others = [k for k in range(len(blocks)) if k not in terms]
        threshold = min(rss(terms, blocks[k][permutation]) for k in others)
        ranked = sorted((rss(terms, blocks[k]), k) for k in others)
        pool = [*terms, *(k for left, k in ranked if left < threshold)][: int(np.ceil(N / np.log(N) / 3))]
        if pool == terms:
            break
        masks = descended(y, [blocks[k] / np.sqrt(N) for k in pool]).T > 0
        supports = [[], pool, *(np.compress(mask, pool).tolist() for mask in masks)]
        before, terms = terms, min(supports, key=lambda own: N * np.log(rss(own)) + 3 * len(own) * np.log(N))
        if set(before) == set(terms):
            break
    return terms


@pytest.fixture
def data(rng):
    x = rng.standard_normal((N, 20)) + 0.7 * rng.standard_normal((N, 1))
    curves = np.c_[x[:, 0] ** 2, 2 * np.sin(x[:, 1]), x[:, 2]]
    return curves @ [[1, -1, 1, 2, 0], [1, 1, 0, 0, 0], [0, 0, 0, 1, 0]] + 0.7 * rng.standard_normal((N, 5)), x


def test_batched_paths_are_those_of_coordinate_descent(rng):
    y, shared = rng.standard_normal((N, 3)), rng.standard_normal((N, 1))
    widths = [3, 1, 2], [4], [1, 1, 3, 3]
    groups = [[np.linalg.qr(rng.standard_normal((N, width)) + shared / 2)[0] for width in own] for own in widths]
    for response, own, lengths in zip(y.T, groups, group_lasso_paths(y, groups), strict=True):
        np.testing.assert_allclose(lengths[: len(own)], descended(response, own), atol=0.005)
        assert not lengths[len(own) :].any()


def test_votes_are_those_of_the_literal_procedure(data):
    y, x = data
    generator, blocks = np.random.default_rng(0), [spline_block(column, 3) for column in x.T]
    permutations = [Rows(N).permutations(generator, 1)[0] for _ in range(20)]
    votes = np.bincount([k for own in standardise(y).T for k in literal_terms(own, blocks, permutations)], minlength=20)
    res = hd.MultivariateAdditive(y, x).fit(method="mis")
    np.testing.assert_array_equal(res.scores, votes)
    assert res.selected[:2] == ["x1", "x2"]
    assert set(res.selected) == {f"x{k + 1}" for k in np.flatnonzero(votes)}
    assert res.path["score"][1:].tolist() == sorted(votes[votes > 0], reverse=True)


def test_batches_containers_and_the_order_of_responses_change_nothing(data, tmp_path, monkeypatch):
    y, x = data
    expected = hd.MultivariateAdditive(y, x).fit(method="mis", size=8)
    np.save(tmp_path / "x.npy", x)
    monkeypatch.setattr("hdinfer.selection.stepwise.independence.BATCH_VALUES", 1)
    res = hd.MultivariateAdditive(5 * y[:, ::-1], np.load(tmp_path / "x.npy", mmap_mode="r")).fit(method="mis", size=8)
    assert res.selected == expected.selected
    pd.testing.assert_series_equal(res.scores, expected.scores)


def test_sizes_cut_or_extend_the_ranking_and_resampling_works(data):
    model = hd.MultivariateAdditive(*data, df=3)
    res, cut = model.fit(method="mis"), model.fit(method="mis", max_size=1)
    longer = model.fit(method="mis", size=len(res.selected) + 2).selected
    assert longer[:-2] == res.selected
    assert cut.selected == ["x1"]
    assert ["size limit" in str(own.summary()) for own in (cut, res)] == [True, False]
    assert model.fit(method="mis", size=0).selected == []
    assert model.fit(method="mis", inference="split").selected[0] == "x1"
    assert res.multisplit(4, size=3).loc["x1", "pvalue"] < 0.05
    assert res.stability(4).loc["x1", "frequency"] == 1


@pytest.mark.filterwarnings("ignore:Set aside", "ignore:The response is a recoding")
def test_duplicates_kept_copies_constants_and_exact_responses(data):
    y, x = data
    exog = np.c_[x, x[:, 0], np.ones(N)]
    res = hd.MultivariateAdditive(
        np.c_[y, x[:, 5] + x[:, 1], x[:, 1] + 1], exog, keep=pd.DataFrame({"z": x[:, 1]})
    ).fit(method="mis")
    assert res.selected[0] == "x1"
    assert "x6" in res.selected
    assert "x21" not in res.selected
    assert res.scores[["x2", "x22"]].isna().all()


@pytest.mark.parametrize("criterion", ["permutation", "elbow"])
def test_rules_for_steps_are_refused(criterion, data):
    with pytest.raises(ValueError, match="ranks terms by votes"):
        hd.MultivariateAdditive(*data).fit(method="mis", criterion=criterion)
