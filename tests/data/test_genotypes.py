"""Genotypes, from files that bed-reader wrote and from matrices, against plain tables of the same counts."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from bed_reader import to_bed
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

import hdinfer as hd
from hdinfer.design.paired import PairedCandidates

pytestmark = pytest.mark.filterwarnings("error")
N, P = 123, 60
CHROMOSOMES = np.repeat(["1", "2", "X"], P // 3)


def write(path, counts, **properties):
    count = counts.shape[1]
    usual = {"iid": counts.index, "sid": counts.columns, "chromosome": np.resize(CHROMOSOMES, count)}
    usual |= {"bp_position": 100 * np.arange(1, count + 1), "allele_1": ["A"] * count, "allele_2": ["G"] * count}
    to_bed(path, np.array(counts, dtype=float), {name: list(own) for name, own in (usual | properties).items()})
    return path


@pytest.fixture
def counts(rng):
    values = rng.binomial(2, rng.uniform(0.25, 0.7, P), (N, P)).astype(float)
    values[rng.random((N, P)) < 0.03] = np.nan
    return pd.DataFrame(values, pd.Index([f"s{i}" for i in range(N)], name="IID"), [f"rs{j}" for j in range(P)])


@pytest.fixture
def people(rng, counts):
    y = 1.5 * counts["rs25"].fillna(1) + 2 * (counts["rs44"] == 1) + rng.standard_normal(N)
    table = {"y": y, "age": rng.uniform(20, 70, N), "sex": np.resize(["f", "m"], N), "family": np.arange(N) // 3}
    return pd.DataFrame(table).assign(ill=y > y.median(), time=rng.exponential(np.exp(-y / 2)), event=1)


@pytest.fixture
def bed(tmp_path, counts):
    return write(tmp_path / "study.bed", counts)


def test_the_first_allele_is_counted_as_the_format_says(tmp_path):
    # From the lowest bits up: 00 is two first alleles, 01 is missing, 10 is one of each, 11 is two second ones.
    (tmp_path / "a.b.bed").write_bytes(bytes([0x6C, 0x1B, 0x01, 0b11100100, 0b10]))
    (tmp_path / "a.b.bim").write_text("7 NA 0 1234 T C\n")
    (tmp_path / "a.b.fam").write_text("".join(f"f\t00{i}\t0\t0\t1\t-9\n" for i in range(5)))
    geno = hd.genotypes(tmp_path / "a.b")
    np.testing.assert_array_equal(geno.to_frame("NA")["NA"], [2, np.nan, 1, 0, 1])
    assert geno.samples.tolist() == ["000", "001", "002", "003", "004"]
    assert geno.variants.loc["NA"].tolist() == ["7", 1234, "T", "C", "NA", 0.5, 0.2]


def test_filters_count_what_went(bed, counts, people):
    geno = hd.genotypes(bed, min_maf=0.3, max_missing=0.04)
    is_gappy, is_rare = counts.isna().mean() > 0.04, np.minimum(counts.mean(), 2 - counts.mean()) / 2 < 0.3
    assert geno.removed.to_dict() == {"max_missing": is_gappy.sum(), "min_maf": (is_rare & ~is_gappy).sum()}
    assert geno.removed.min() > 0
    assert_frame_equal(geno.to_frame(geno.variants.index), counts.loc[:, ~is_gappy & ~is_rare])
    summary = hd.GeneralizedLinear(people["y"], geno).fit(size=1).summary().as_text()
    assert f"{is_gappy.sum()} by max_missing=0.04" in " ".join(summary.split())
    with pytest.raises(ValueError, match="remove every variant"):
        hd.genotypes(bed, min_maf=0.5, max_missing=0)


CODED = {"additive": lambda x: x, "dominant": lambda x: (x > 0) * 1.0, "recessive": lambda x: (x == 2) * 1.0}


@pytest.mark.parametrize("coding", CODED)
def test_codings_fit_and_predict_as_tables_do(coding, bed, counts, people):
    geno, table = hd.genotypes(bed, coding=coding), people.join(CODED[coding](counts).where(counts.notna()))
    got = hd.GeneralizedLinear.from_formula("y ~ keep(sex) + .", people[:9:-1], candidates=geno).fit(size=2)
    expected = hd.GeneralizedLinear.from_formula("y ~ keep(sex) + rs*", table[:9:-1], missing="impute").fit(size=2)
    assert_series_equal(got.scores, expected.scores, rtol=1e-5)
    assert_series_equal(got.params, expected.params)
    for new in (geno, counts, counts.to_numpy(), hd.genotypes(bed, coding="recessive", min_maf=0.48)):
        assert_series_equal(got.predict(people, candidates=new), expected.predict(table))
    assert_series_equal(got.predict(people.join(counts)), expected.predict(table))


@pytest.mark.parametrize(
    ("store", "options"),
    [
        (lambda x: x.fillna(-127).to_numpy(np.int8), {}),
        (lambda x: sparse.csr_array(x.fillna(9).to_numpy(np.uint8)), {"missing_value": 9}),
        (lambda x: da.from_array(x.fillna(-1).to_numpy(np.int8), chunks=(N, 25)), {"missing_value": -1}),
        (lambda x: x.astype("Int8").iloc[::-1, ::-1], {}),
    ],
)
def test_any_matrix_gives_what_the_file_gives(store, options, bed, counts, people):
    variants, shared = hd.genotypes(bed).variants, {"coding": "dominant", "min_maf": 0.3}
    got, expected = (
        hd.VariableRanking.from_formula("y ~ .", people, candidates=geno).fit(method="marginal")
        for geno in (hd.genotypes(store(counts), variants=variants, **shared, **options), hd.genotypes(bed, **shared))
    )
    assert_series_equal(got.scores.sort_index(), expected.scores.sort_index(), rtol=1e-5)
    assert_frame_equal(got.variants.sort_index(), expected.variants.sort_index())


def test_values_that_are_no_counts_are_refused():
    with pytest.raises(ValueError, match="hold -9.*missing_value="):
        hd.genotypes([[0, 1], [-9, 2]])
    with pytest.raises(ValueError, match="dosages such as 0.4"):
        hd.genotypes([[0, 1], [0.4, 2]], coding="both")
    assert hd.genotypes([[0, 1], [0.4, 2]]).variants["frequency"].tolist() == [0.1, 0.75]


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (hd.GeneralizedLinear, "y ~ keep(sex) + age + sex:age + {}", {}),
        (hd.GeneralizedLinear, "Surv(time, event) ~ {}", {}),
        (hd.GeneralizedVaryingCoefficient, "y ~ {}", {"index": "age", "df": 4}),
        (hd.MultivariateLinear, "y + time ~ (1|family) + {}", {}),
        (hd.MultivariateAdditive, "y ~ age + {}", {}),
        (hd.MultivariateRandomEffects, "y + time + age ~ {}", {}),
    ],
)
def test_both_effects_are_the_genotype_as_a_factor(model, formula, options, bed, counts, people):
    table = people.join(counts.astype("category"))
    got = model.from_formula(formula.format("."), people, candidates=hd.genotypes(bed, coding="both"), **options)
    expected = model.from_formula(formula.format("rs*"), table, missing="impute", **options)
    got, expected = got.fit(size=2), expected.fit(size=2)
    assert got.selected == expected.selected
    assert_series_equal(got.scores.sort_index(), expected.scores.sort_index(), rtol=1e-4)
    assert_frame_equal(got.term_tests(), expected.term_tests(), rtol=1e-4)
    np.testing.assert_allclose(got.predict(people, candidates=counts), expected.predict(table), rtol=1e-4)


def test_both_effects_reach_inference_and_ranking(counts, people):
    geno, factors = hd.genotypes(counts.fillna(1), coding="both"), counts.fillna(1).astype("category")
    got, expected = (hd.GeneralizedLinear(people["y"], x).fit() for x in (geno, factors))
    assert sorted(got.findings().index) == ["rs25", "rs44"]
    assert got.variants is None
    assert_frame_equal(got.findings(), expected.findings())
    assert_frame_equal(got.debiased(), expected.debiased())
    assert_frame_equal(got.multisplit(3), expected.multisplit(3))
    got, expected = (hd.VariableRanking(people["y"], x).fit() for x in (geno, factors))
    assert_series_equal(got.scores, expected.scores)


def test_both_effects_are_the_count_and_the_heterozygote(bed, counts, people):
    with pytest.warns(UserWarning, match="Dropped"):
        model = hd.GeneralizedLinear.from_formula(
            "y ~ keep(rs25) + .", people, candidates=hd.genotypes(bed, coding="both")
        )
    res, x = model.fit(size=1), counts[["rs25", "rs44"]].dropna(subset="rs25")
    columns = pd.concat([x, (x == 1).where(x.notna()).astype(float).add_suffix("h")], axis=1).sort_index(axis=1)
    expected = sm.OLS(people["y"][x.index], sm.add_constant(columns.fillna(columns.mean()))).fit()
    assert res.params.index[1:].tolist() == ["rs25[additive]", "rs25[dominance]", "rs44[additive]", "rs44[dominance]"]
    np.testing.assert_allclose([res.params, res.bse], [expected.params, expected.bse])
    assert res.tidy()["position"].tolist() == [pd.NA, 2600, 2600, 4500, 4500]
    with pytest.raises(ValueError, match="not coding='both'"):
        hd.TwoSampleMean.from_formula(". ~ sex", people, candidates=hd.genotypes(bed, coding="both"))


@pytest.mark.parametrize("coding", ["additive", "both"])
def test_a_file_is_never_read_whole(coding, rng, tmp_path, monkeypatch):
    values = rng.integers(3, size=(2000, 4000), dtype=np.int8)
    to_bed(tmp_path / "wide.bed", values)
    y = values[:, 77] + rng.standard_normal(2000)
    tracemalloc.start()
    res = hd.MultivariateLinear(y, hd.genotypes(tmp_path / "wide.bed", coding=coding)).fit(size=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.selected == ["sid78"]
    assert peak < 4 * values.size
    assert len(pickle.dumps(res)) < values.size / 4


@pytest.mark.parametrize("terms", ["age + .", "age + . + (1|family)"])
def test_pairs_from_a_file_enter_a_working_set_as_they_are(terms, rng, tmp_path, monkeypatch):
    sizes, only = [], PairedCandidates.only
    monkeypatch.setattr("hdinfer.scan.working_set._DEAR_PASS", 0)
    monkeypatch.setattr(PairedCandidates, "only", lambda self, terms: sizes.append(len(terms)) or only(self, terms))
    values = rng.integers(3, size=(90, 4200), dtype=np.int8)
    to_bed(tmp_path / "wide.bed", values)
    people = pd.DataFrame({"age": rng.random(90), "family": np.arange(90) // 3})
    people["y"] = 2 * values[:, 4100] + 3 * (values[:, 7] == 1) + 4 * people["age"] + rng.standard_normal(90)
    on_disk = hd.genotypes(tmp_path / "wide.bed", coding="both")
    got, expected = (
        hd.MultivariateLinear.from_formula(f"y ~ {terms}", people, candidates=geno).fit(size=4)
        for geno in (on_disk, hd.genotypes(values, coding="both", variants=on_disk.variants))
    )
    assert 0 < min(sizes) < 4200 / 2
    assert set(got.selected) > {"sid4101", "sid8", "age"}
    assert_frame_equal(got.path, expected.path)


def test_results_say_where_variants_lie(bed, people):
    geno = hd.genotypes(bed)
    res = hd.GeneralizedLinear.from_formula("y ~ age + . - rs0", people, candidates=geno).fit()
    assert_frame_equal(res.variants, geno.variants[1:])
    place = ["chromosome", "position", "allele"]
    assert res.findings().loc["rs25", place].tolist() == ["2", 2600, "A"]
    assert res.tidy().set_index("term").loc["rs25", place].tolist() == ["2", 2600, "A"]
    means = hd.TwoSampleMean.from_formula("rs2* ~ ill", people, candidates=geno).fit(method="max")
    assert means.variants.index.equals(means.variable_tests().index)
    assert means.variants.loc["rs25", place].tolist() == ["2", 2600, "A"]
    with pytest.warns(UserWarning, match="intervals undercover"):
        assert means.tidy().set_index("variable").loc["rs25", place].tolist() == ["2", 2600, "A"]


def test_constructors_match_genotypes_by_label(bed, counts, people):
    geno, some = hd.genotypes(bed), people[:9:-1]
    got = hd.GeneralizedLinear(some["y"], geno, keep=some[["age"]]).fit(size=2)
    expected = hd.GeneralizedLinear(some["y"], counts.loc[some.index], keep=some[["age"]], missing="impute").fit(size=2)
    assert_series_equal(got.fittedvalues, expected.fittedvalues)
    assert_series_equal(got.predict(people, candidates=geno), expected.predict(people.join(counts)))
    got, expected = hd.KSampleMean(geno, people["ill"]), hd.KSampleMean(counts, people["ill"], missing="impute")
    assert got.fit(method="sd").statistic == pytest.approx(expected.fit(method="sd").statistic)
    assert hd.KSampleMean(geno, people["ill"][::-1]).fit(method="sd").statistic == got.fit(method="sd").statistic
    with pytest.raises(ValueError, match="exog lacks 1 of"):
        hd.GeneralizedLinear(people["y"].rename({"s0": "t0"}), geno)
    with pytest.raises(TypeError, match="only as the wide matrix"):
        hd.GeneralizedLinear(geno, people["y"])
    with pytest.raises(ValueError, match="have missing values"):
        hd.GeneralizedLinear(people["y"], geno, missing="raise")


def test_gaps_in_the_table_still_cost_rows(bed, people):
    people.iloc[:2, 1] = np.nan
    with pytest.warns(UserWarning, match=r"Dropped 2 of 123 rows for missing values, most in 'age' \(2\)\."):
        hd.GeneralizedLinear.from_formula("y ~ age + .", people, candidates=hd.genotypes(bed))


@pytest.mark.parametrize(("given", "blocks"), [(None, CHROMOSOMES), (False, None)])
def test_chromosomes_are_the_blocks_of_a_kinship(given, blocks, bed, counts, people):
    geno = hd.genotypes(bed)
    got = hd.GeneralizedLinear.from_formula("y ~ .", people, candidates=geno, kinship="auto", blocks=given).fit(size=1)
    expected = hd.GeneralizedLinear(people["y"], counts, kinship="auto", blocks=blocks, missing="impute").fit(size=1)
    assert_series_equal(got.scores, expected.scores, rtol=1e-5)
    assert_series_equal(got.predict(geno), expected.predict(counts), rtol=1e-5)


def test_the_kinship_of_both_effects_is_that_of_the_counts(bed, counts, people):
    z = (counts - counts.mean()).fillna(0).pipe(lambda x: x / x.std(ddof=0))
    geno = hd.genotypes(bed, coding="both")
    got = hd.GeneralizedLinear(people["y"], geno, kinship="auto", blocks=False).fit(size=1)
    expected = hd.GeneralizedLinear(people["y"], counts.astype("category"), kinship=z @ z.T / P, missing="impute")
    assert_series_equal(got.scores, expected.fit(size=1).scores, rtol=1e-4)
    assert_series_equal(got.predict(geno), got.fittedvalues)


def test_a_new_file_may_count_the_other_allele(bed, counts, people, tmp_path):
    res = hd.GeneralizedLinear(people["y"], hd.genotypes(bed, coding="dominant")).fit(size=2)
    flipped = write(tmp_path / "flipped.bed", 2 - counts.iloc[:, ::-1], allele_1=["G"] * P, allele_2=["A"] * P)
    assert_series_equal(res.predict(hd.genotypes(flipped)), res.fittedvalues)
    with pytest.raises(ValueError, match="count different alleles"):
        hd.TwoSampleMean(hd.genotypes(bed), hd.genotypes(flipped))
    with pytest.raises(ValueError, match="alleles of .* differ"):
        res.predict(hd.genotypes(write(tmp_path / "strand.bed", counts, allele_1=["T"] * P, allele_2=["C"] * P)))


def test_repeated_and_missing_names_become_unique(counts, people, tmp_path):
    properties = {"sid": [".", "rs1", "rs1", ".", ".", ".", "rs2"], "bp_position": [5, 6, 7, 8, 8, 8, 9]}
    path = write(tmp_path / "names.bed", counts.iloc[:, 22:29], allele_1=list("AAAACCA"), **properties)
    res = hd.GeneralizedLinear.from_formula("y ~ .", people, candidates=hd.genotypes(path)).fit(size=1)
    names = ["1:5", "rs1:1:6:A:G", "rs1:1:7:A:G", "1:8:A:G", "1:8:C:G", "1:8:C:G#2", "rs2"]
    assert res.variants["id"].to_dict() == dict(zip(names, properties["sid"], strict=True))
    assert res.selected == ["1:8:A:G"]
    alleles = {"allele_1": ["G"] * 7, "allele_2": list("AAAACCA")}
    swapped = write(tmp_path / "swapped.bed", 2 - counts.iloc[:, 22:29], **alleles, **properties)
    assert_series_equal(res.predict(people, candidates=hd.genotypes(swapped)), res.fittedvalues)
    assert hd.genotypes(counts[["rs1", "rs2", "rs1"]]).variants.index.tolist() == ["rs1", "rs2", "rs1#2"]


def test_samples_may_need_their_family(counts, people, tmp_path):
    keys = {"fid": np.arange(N) // 3, "iid": np.arange(N) % 3}
    geno = hd.genotypes(write(tmp_path / "trios.bed", counts, **keys))
    table = people.set_axis(pd.MultiIndex.from_arrays(list(keys.values())))[::-1]
    got = hd.VariableRanking.from_formula("y ~ .", table, candidates=geno).fit()
    assert_series_equal(got.scores, hd.VariableRanking(people["y"], counts, missing="impute").fit().scores)
    with pytest.raises(ValueError, match="FID and IID"):
        hd.VariableRanking.from_formula("y ~ .", table[["y"]].droplevel(0).rename_axis("IID"), candidates=geno)


def without_lines(count):
    return lambda content: b"".join(content.splitlines(keepends=True)[:-count])


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".bed", lambda content: content[:-1], "is truncated, or disagrees .* need 1,863 bytes, and it has 1,862"),
        (".bed", lambda content: b"", "is truncated"),
        (".bed", lambda content: b"chr1\t5\t9\n", "does not start as a PLINK .bed"),
        (".bed", lambda content: content[:2] + b"\0" + content[3:], "sample-major"),
        (".bim", without_lines(1), "disagrees with its .bim or .fam: their 59 variants"),
        (".bim", lambda content: content[:-4], "line 60 has fewer"),
        (".bim", lambda content: content.replace(b"\t100\t", b"\tPOS\t"), "must be a position"),
        (".fam", without_lines(4), "disagrees with its .bim or .fam"),
        (".fam", without_lines(1), "calls for more than the 122 samples"),
        (".fam", lambda content: b"", "6 fields"),
    ],
)
def test_a_damaged_file_set_is_refused(suffix, damage, message, bed):
    path = bed.with_suffix(suffix)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        hd.genotypes(bed)


def test_a_line_too_many_in_the_fam_is_noticed(rng, tmp_path):
    to_bed(tmp_path / "a.bed", rng.integers(3, size=(5, 300), dtype=np.int8))
    (tmp_path / "a.fam").write_text("FID IID PAT MAT SEX PHENO\n" + (tmp_path / "a.fam").read_text())
    with pytest.warns(UserWarning, match="a line too many"):
        hd.genotypes(tmp_path / "a.bed")


def test_what_is_absent_or_replaced_is_named(bed, counts):
    geno = hd.genotypes(bed)
    write(bed, counts[:50])
    with pytest.raises(OSError, match="has changed"):
        geno.to_frame("rs1")
    bed.with_suffix(".fam").unlink()
    with pytest.raises(FileNotFoundError, match=r"study\.fam"):
        hd.genotypes(bed)


def test_workers_read_the_file_for_themselves(bed, people, monkeypatch):
    monkeypatch.chdir(bed.parent)
    geno = hd.genotypes("study.bed", coding="both", min_maf=0.3)
    monkeypatch.undo()
    res = hd.MultivariateLinear.from_formula("y ~ .", people[::-1], candidates=geno).fit(size=1)
    assert_frame_equal(pickle.loads(pickle.dumps(res)).stability(2, n_jobs=2), res.stability(2))


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_cross_validation_of_a_file_is_that_of_a_table(bed, counts, people, penalty):
    formula, options, table = "y ~ keep(age) + sex + rs*", {"penalty": penalty, "folds": 3}, people.join(counts)
    geno = hd.genotypes(bed, max_missing=1)
    best = hd.GeneralizedLinear.from_formula(formula, people, candidates=geno).fit_cv(**options)
    expected = hd.GeneralizedLinear.from_formula(formula, table, missing="impute").fit_cv(**options)
    assert_series_equal(best.params, expected.params)
    assert_frame_equal(best.cv_error, expected.cv_error)
    for new in geno, counts.iloc[:, ::-1]:
        assert_series_equal(best.predict(people[9::-1], candidates=new), expected.predict(table[9::-1]))


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_cross_validation_of_pairs_is_that_of_factors(counts, people, penalty):
    """Both span the same columns, and a group's penalty depends on nothing else."""
    counts, options = counts.fillna(1), {"penalty": penalty, "folds": 3}
    counts["rs3"] = counts["rs3"].clip(upper=1)  # Its pair has one independent column.
    geno, table = hd.genotypes(counts, coding="both"), people.join(counts.astype(int).astype("category"))
    best = hd.GeneralizedLinear.from_formula("y ~ age + sex + rs*", people, candidates=geno).fit_cv(**options)
    expected = hd.GeneralizedLinear.from_formula("y ~ age + sex + rs*", table).fit_cv(**options)
    assert best.selected == expected.selected and "rs44" in best.selected
    assert_frame_equal(best.cv_error, expected.cv_error, rtol=1e-3)
    assert_series_equal(best.predict(people, candidates=geno), expected.fittedvalues, atol=1e-6)


def test_cross_validation_never_holds_all_pairs(rng, tmp_path):
    """Not even for a ridge, in which every term has coefficients."""
    n, p = 300, 12_000
    np.save(tmp_path / "counts.npy", counts := rng.binomial(2, 0.4, (n, p)).astype(np.int8))
    geno = hd.genotypes(np.load(tmp_path / "counts.npy", mmap_mode="r"), coding="both")
    model = hd.GeneralizedLinear(counts[:, 0] + rng.standard_normal(n), geno)
    tracemalloc.start()
    model.fit_cv(penalty="ridge", folds=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * n * p * np.dtype(float).itemsize


@pytest.mark.parametrize("name", ["id", "SNP"])
def test_a_map_is_matched_by_a_column_of_names(name):
    calls = pd.DataFrame(np.eye(4), columns=list("abcd"))
    variants = pd.DataFrame({name: list("dbca"), "chromosome": [2, 1, 2, 1], "position": [40, 20, 30, 10]})
    assert hd.genotypes(calls, variants=variants).variants["position"].tolist() == [10, 20, 30, 40]
    with pytest.raises(ValueError, match="must hold each column's name once"):
        hd.genotypes(calls, variants=variants.replace("a", "e"))
    in_order = variants.sort_values("position").replace("a", ".")
    assert hd.genotypes(calls, variants=in_order).variants["position"].tolist() == [10, 20, 30, 40]


def test_a_column_of_numeric_ids_is_not_taken_for_calls():
    with pytest.raises(ValueError, match=r"unlike 'IID'. Use .set_index\('IID'\)"):
        hd.genotypes(pd.DataFrame({"IID": [11, 12, 13], "rs1": [0, 1, 2]}))
