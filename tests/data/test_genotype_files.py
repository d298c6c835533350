"""Packed genotypes, several files, .pgen, subsets, and what is read off a fit of them."""

import pickle
import sys

import numpy as np
import pandas as pd
import pgenlib
import pytest
from bed_reader import to_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import hdinfer as hd
from hdinfer.data.genotypes import packed
from hdinfer.data.genotypes.packed import Packed
from hdinfer.data.moments import column_moments
from hdinfer.data.sources import DenseSource

N, P = 121, 300
IDS, NAMES = [f"p{i}" for i in range(N)], [f"rs{j}" for j in range(P)]
PLACES = pd.DataFrame({"chromosome": 1 + np.arange(P) // 100, "position": 1000 * (1 + np.arange(P) % 100)}, NAMES)


def write_bed(path, calls):
    places = PLACES.loc[calls.columns]
    fields = {"iid": calls.index, "sid": calls.columns, "chromosome": places["chromosome"]}
    alleles = {"allele_1": ["A"] * len(places), "allele_2": ["G"] * len(places)}
    to_bed(path, calls.to_numpy(), fields | alleles | {"bp_position": places["position"]})
    return path


def write_pgen(path, dosages):
    with pgenlib.PgenWriter(bytes(path), len(dosages), dosages.shape[1], False, dosage_present=True) as writer:
        writer.append_dosages_batch(np.ascontiguousarray(dosages.fillna(-9).to_numpy(np.float32).T))
    lines = (f"{c}\t{at}\t{name}\tG\tA\tPASS\n" for name, c, at in PLACES.loc[dosages.columns].itertuples())
    path.with_suffix(".pvar").write_text("##source=test\n#CHROM\tPOS\tID\tREF\tALT\tFILTER\n" + "".join(lines), "utf-8")
    path.with_suffix(".psam").write_text("#IID\n" + "".join(f"{name}\n" for name in dosages.index), "utf-8")
    return path


@pytest.fixture
def calls(rng):
    shared = rng.binomial(1, 0.3, (N // 3 + 1, P))[np.arange(N) // 3]
    return pd.DataFrame(shared + rng.binomial(1, 0.3, (N, P)), IDS, NAMES).mask(rng.random((N, P)) < 0.01)


@pytest.fixture
def people(calls, rng):
    filled = calls.fillna(calls.mean())
    y = 3 * filled["rs150"] + filled @ rng.normal(0, 0.15, P) + rng.standard_normal(N)
    return pd.DataFrame({"y": y, "age": rng.standard_normal(N)})


@pytest.fixture
def geno(calls, tmp_path):
    return hd.genotypes(write_bed(tmp_path / "all.bed", calls))


def model(people, geno, **options):
    return hd.GeneralizedLinear.from_formula("y ~ keep(age) + .", people, candidates=geno, **options)


@settings(max_examples=25)
@given(st.integers(1, 70), st.sampled_from(["all", "some", "repeated"]), st.booleans(), st.integers(0, 1000))
def test_packed_blocks_are_their_calls(n, rows, has_own_tables, seed):
    rng = np.random.default_rng(seed)
    stored = rng.integers(256, size=(5, -(-n // 4)), dtype=np.uint8)
    calls = np.array([[[2, np.nan, 1, 0][(own[i // 4] >> 2 * (i % 4)) & 3] for own in stored] for i in range(n)])
    rows = {"all": None, "some": rng.permutation(n)[: 1 + n // 2], "repeated": rng.integers(n, size=2 * n)}[rows]
    block, calls = Packed.padded(stored, n, rows), calls if rows is None else calls[rows]
    assert_allclose(block.values(), calls)
    assert_allclose(block.counts(), [np.sum(calls == copies, axis=0) for copies in range(3)])
    assert block.incomplete(np.arange(5) < 2).tolist() == np.isnan(calls[:, :2]).any(axis=1).tolist()
    centre, gain, fill = rng.random((3, 5))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packed, "_MANY_SAMPLES", 0 if has_own_tables else 1000)
        standardised = block.standardised(centre, gain, fill, np.float64)
    assert_allclose(standardised, (np.where(np.isnan(calls), fill, calls) - centre) * gain)
    stored = stored.copy()
    stored[3, rng.integers(stored.shape[1])] ^= 1 << rng.integers(8)
    is_same = (Packed.padded(stored, n, None).hashes() == block.hashes()).all(axis=0)
    assert is_same.tolist() == [True, True, True, False, True]


def test_moments_from_bits_are_those_of_the_values(geno, calls):
    rows = np.arange(N)[::-2]
    own, plain = (column_moments(one, rows) for one in (geno.__hdinfer_matrix__().source, DenseSource(calls.values)))
    for name in ("mean", "spread", "n_missing", "incomplete"):
        assert_allclose(getattr(own, name), getattr(plain, name))


def test_a_response_that_is_a_variant_in_a_file_is_noticed(calls, tmp_path):
    geno = hd.genotypes(write_bed(tmp_path / "full.bed", calls := calls.fillna(0)))
    with pytest.warns(UserWarning, match="holding the response: 'rs7'"):
        hd.GeneralizedLinear(calls["rs7"].rename("y"), geno)
    with pytest.warns(UserWarning, match="recoding of 'rs7'"):
        hd.GeneralizedLinear(np.exp(-calls["rs7"]).rename("y"), geno)


def test_a_file_for_each_chromosome_is_the_whole(geno, calls, people, tmp_path):
    paths = [
        write_bed(tmp_path / "1.bed", calls.iloc[:, :100]),
        write_pgen(tmp_path / "2.pgen", calls.iloc[:, 100:200]),
        write_bed(tmp_path / "3.bed", calls.iloc[::-1, 200:]),
    ]
    split = pickle.loads(pickle.dumps(hd.genotypes(paths, min_maf=0.25)))
    whole = hd.genotypes(tmp_path / "all", min_maf=0.25)
    pd.testing.assert_frame_equal(split.variants, whole.variants)
    pd.testing.assert_frame_equal(*(model(people[:100], one, kinship="auto").scan() for one in (split, whole)))
    with pytest.raises(ValueError, match="only one has '0 p0'"):
        hd.genotypes([paths[0], write_bed(tmp_path / "4.bed", calls.iloc[1:, 200:])])
    with pytest.raises(ValueError, match="named once"):
        hd.genotypes([paths[0], tmp_path / "1.bim"])


def test_a_pgen_gives_its_dosages(calls, tmp_path, monkeypatch):
    dosages = calls * 0.75 + 0.125
    geno = hd.genotypes(write_pgen(tmp_path / "imputed.pgen", dosages).with_suffix(""))
    assert_allclose(geno.to_frame(NAMES), dosages)
    assert geno.variants.loc["rs101", ["chromosome", "position", "allele"]].tolist() == ["2", 2000, "A"]
    with pytest.raises(ValueError, match="dosages"):
        hd.genotypes(tmp_path / "imputed.pgen", coding="dominant")
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(ImportError, match=r"hdinfer\[plink\]"):
        hd.genotypes(tmp_path / "imputed.pgen")


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".pvar", lambda text: text.replace(b"rs3\tG\tA", b"rs3\tG\tA,T"), "max-alleles"),
        (".pvar", lambda text: text.replace(b"\tALT", b"\tOTHER"), "lacks 'ALT'"),
        (".psam", lambda text: text + b"extra\n", "disagrees"),
        (".pgen", lambda text: text[:20], "damaged"),
    ],
)
def test_a_damaged_pgen_is_refused(calls, tmp_path, suffix, change, message):
    path = write_pgen(tmp_path / "study.pgen", calls).with_suffix(suffix)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        hd.genotypes(path)


@pytest.mark.parametrize("is_file", [True, False])
def test_a_selection_is_the_genotypes_of_that_part(geno, calls, people, is_file):
    whole, chosen = geno if is_file else hd.genotypes(calls, variants=PLACES), IDS[:20:-1]
    part = whole.select(chromosome="chr2", start=40_000, stop=60_000).select(samples=chosen)
    expected = hd.genotypes(calls.loc[chosen, NAMES[139:160]], variants=PLACES[139:160])
    assert part.samples.tolist() == chosen
    pd.testing.assert_frame_equal(*(one.variants[["position", "frequency", "missing"]] for one in (part, expected)))
    assert_allclose(*(model(people.loc[chosen], one).scan()["statistic"] for one in (part, expected)))
    assert whole.select(chromosome=[1, 3], variants=["rs250", "rs150", "rs5"]).variants.index.tolist() == [
        "rs5",
        "rs250",
    ]
    assert whole.select(samples=(people["age"] > 0)[::-1]).shape == ((people["age"] > 0).sum(), P)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chromosome": 9}, "no chromosome '9'"),
        ({"start": 5}, "one chromosome"),
        ({"chromosome": 1, "start": 1e9}, "No variant"),
        ({"variants": ["rs1", "rs0x"]}, "lack 1 variant"),
        ({"variants": pd.Series(np.arange(P) < 9)}, "no names of variants"),
        ({"variants": pd.Series([True, None], ["rs1", "rs2"], dtype="boolean")}, "only True and False"),
        ({"samples": ["p1", "q"]}, "lack 1 sample"),
        ({"samples": pd.Series(np.arange(N) < 9)}, "no sample IDs"),
        ({"samples": ["p1", "p1"]}, "named once"),
        ({"samples": [True, False]}, "each of the 121"),
    ],
)
def test_a_selection_that_cannot_be_met_is_refused(geno, options, message):
    with pytest.raises(ValueError, match=message):
        geno.select(**options)


def test_masks_tables_and_iterators_select_too(geno, calls, tmp_path):
    is_common = geno.variants["frequency"] > 0.3
    wanted = calls.columns[calls.mean() > 0.6].tolist()
    for mask in (is_common[::-1], is_common[::-1].to_frame(), is_common.to_numpy()):
        assert geno.select(variants=mask).variants.index.tolist() == wanted
    with pytest.raises(ValueError, match="each of the 300 variants"):
        geno.select(variants=[True, False])
    assert geno.select(samples=pd.DataFrame({"FID": "0", "IID": ["p7", "p2"]})).samples.tolist() == ["p7", "p2"]
    assert hd.genotypes(tmp_path.glob("*.bed")).shape == (N, P)
    with pytest.raises(ValueError, match="matches none"):
        hd.genotypes(tmp_path.glob("chr*.bed"))


@pytest.mark.parametrize("term", ["rs3", "np.sqrt(rs3)"])
def test_a_kept_variant_is_named_where_it_is_left_out(geno, people, term):
    res = hd.GeneralizedLinear.from_formula(f"y ~ keep({term}) + . - age", people, candidates=geno).fit()
    with pytest.warns(UserWarning, match="kept terms, and so 'rs3'"):
        assert "rs3" not in res.scoring_weights().index
    with pytest.raises(ValueError, match="'rs3' is kept"):
        res.plot_locus("rs3")


def test_a_score_warns_of_an_id_that_two_variants_share(calls, people, tmp_path):
    bim = write_bed(tmp_path / "twice.bed", calls).with_suffix(".bim")
    bim.write_text(bim.read_text("utf-8").replace("rs7\t", "rs150\t"), "utf-8")
    with pytest.warns(UserWarning, match="no ID of its own"):
        assert "rs150" in model(people, hd.genotypes(bim)).fit().scoring_weights()["id"].tolist()


def test_a_kinship_can_come_from_other_genotypes(geno, calls, people):
    filled = calls.fillna(calls.mean())
    z = (filled - filled.mean()) / filled.std(ddof=0)
    pd.testing.assert_frame_equal(hd.kinship(geno), z @ z.T / P, check_names=False)
    rest, window, people = geno.select(chromosome=[1, 3]), geno.select(chromosome=2), people[::-1]
    left_out = model(people, geno, kinship="auto").scan()[100:200].drop(columns="qvalue")
    for kinship in (rest, hd.kinship(rest)):
        table = model(people, window, kinship=kinship).scan()
        assert_allclose(table[["estimate", "se", "pvalue"]], left_out[["estimate", "se", "pvalue"]], rtol=1e-3)
    with pytest.raises(TypeError, match="genotypes"):
        hd.kinship(calls)


def test_the_heritability_maximises_the_restricted_likelihood_and_has_its_curvature(geno, people):
    kinship, fixed = hd.kinship(geno).to_numpy(), np.c_[np.ones(N), people["age"]]

    def criterion(share):
        inverse = np.linalg.inv(share * kinship + (1 - share) * np.eye(N))
        gram = fixed.T @ inverse @ fixed
        squares = people["y"] @ (inverse - inverse @ fixed @ np.linalg.solve(gram, fixed.T @ inverse)) @ people["y"]
        return np.linalg.slogdet(gram)[1] - np.linalg.slogdet(inverse)[1] + (N - 2) * np.log(squares)

    best = optimize.minimize_scalar(criterion, bounds=(0, 0.999)).x
    curvature = (criterion(best + 1e-3) - 2 * criterion(best) + criterion(best - 1e-3)) / 1e-6
    assert_allclose(model(people, geno, kinship="auto").fit().heritability, [[best, np.sqrt(2 / curvature)]], rtol=2e-3)
    shifted = model(people, geno, kinship=hd.kinship(geno) + 3).fit().heritability
    assert_allclose(shifted, [[best, np.sqrt(2 / curvature)]], rtol=2e-3)
    assert not hasattr(model(people, geno).fit(), "heritability")


@pytest.mark.parametrize("kind", ["plain", "kinship", "refit", "lasso"])
def test_a_score_is_the_prediction_less_the_kept_terms(geno, calls, people, kind):
    own = model(people, geno, kinship="auto" if kind == "kinship" else None)
    res = own.fit_cv() if kind == "lasso" else own.fit().refit() if kind == "refit" else own.fit()
    weights, new = res.scoring_weights(), calls.fillna(0)[::-1].set_axis(IDS)
    assert weights.columns[:3].tolist() == ["id", "allele", "weight"]
    assert len(weights) == (P if kind == "kinship" else len(res.selected)) > 0
    rest = res.predict(people, candidates=hd.genotypes(new)) - new[weights.index] @ weights["weight"]
    assert np.ptp(rest - res.params["age"] * people["age"]) < 1e-8


def test_what_cannot_be_scored_is_refused(geno, calls, people, tmp_path):
    with pytest.raises(ValueError, match="counted alleles"):
        model(people, hd.genotypes(calls)).fit().scoring_weights()
    with pytest.raises(ValueError, match="additive"):
        model(people, hd.genotypes(tmp_path / "all", coding="dominant")).fit().scoring_weights()
    people["echo"] = people["y"] + np.arange(N) % 2
    with pytest.warns(UserWarning, match="leaves out 1 selected term"):
        hd.GeneralizedLinear.from_formula("y ~ echo + .", people, candidates=geno).fit().scoring_weights()


def test_a_locus_shows_its_window_with_each_variants_linkage(geno, calls, people):
    res = model(people, geno).fit()
    ax = res.plot_locus("rs150", window=10_000).axes[0]
    (points,), near = ax.collections, calls.fillna(calls.mean())[NAMES[140:161]]
    order = np.argsort(points.get_offsets()[:, 0])
    heights = res.marginal_tests().loc[near.columns, "minus_log10_pvalue"]
    assert_allclose(points.get_offsets()[order], np.c_[PLACES.loc[near.columns, "position"], heights])
    assert_allclose(points.get_array()[order], near.corrwith(near["rs150"]) ** 2)
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_label() == "lead of a finding"] == [[51_000]]
    with pytest.raises(ValueError, match="not a variant"):
        res.plot_locus("age")
