import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import false_discovery_control

from emu_stats import (
    Custom,
    DataWarning,
    InputError,
    Reference,
    aggregate_taxa,
    differential_abundance,
)
from emu_stats.cli import main

from ..studies import DATA, fit

COMPARED = ["estimate", "lower", "upper", "statistic", "pvalue", "pooled_pvalue"]


@pytest.fixture(scope="module")
def study():
    """Three diets of twelve. The first genus rises on one, and the second with a score."""
    rng, ids = np.random.default_rng(0), [f"s{i}" for i in range(36)]
    samples = pd.DataFrame({"diet": np.resize(["chow", "fat", "fibre"], 36)}, ids)
    samples = samples.assign(
        age=rng.normal(size=36), score=rng.normal(size=36), block=np.arange(36) // 3
    )
    eta = rng.normal(3, 1, 48) + rng.normal(0, 0.5, (36, 48))
    eta[:, :2] += 2.5 * (samples[["diet"]] == "fat").to_numpy()
    eta[:, 2:4] += 1.2 * samples[["score"]].to_numpy()
    counts = pd.DataFrame(rng.poisson(np.exp(eta)), ids).add_prefix("asv")
    genus = np.arange(48) // 2
    family = np.where(genus < 2, genus, genus // 2 + 1)
    names = {
        "domain": "Bacteria",
        "family": [f"F{k}" for k in family],
        "genus": [f"G{k}" for k in genus],
    }
    return counts, samples, pd.DataFrame(names, counts.columns)


def analyse(study, formula="~ diet + age", **options):
    return differential_abundance(formula, study[1], counts=study[0], permutations=999, **options)


def assert_one_correction(table):
    expected = np.maximum(false_discovery_control(table["pooled_pvalue"]), table["pvalue"])
    assert_allclose(table["qvalue"], expected)


@pytest.mark.parametrize("constraint", ["smoothed_median", Reference("asv9"), Custom(np.mean)])
def test_it_is_the_pooled_shift_test_of_the_first_term_as_written(study, constraint):
    tests = analyse(study, "~ score + diet", constraint=constraint)
    results = fit(*study[:2], "~ score + diet", constraint)
    expected = results.shift_test("score", pool=True, permutations=999).table
    assert_frame_equal(tests.table, expected, rtol=1e-6)
    assert_allclose(tests.params, expected["estimate"], rtol=1e-6)
    assert list(tests.conf_int()) == ["lower", "upper"]


def test_a_numbers_unit_changes_no_pvalue_much(study):
    counts, samples, _ = study
    small, large = (
        analyse((counts, samples.eval(f"score = {k} * score")), "~ score").table for k in (10, 1e4)
    )
    assert_allclose(large["statistic"], small["statistic"], atol=1e-4)


def test_from_paths_and_printed_as_fold_changes(study, tmp_path):
    paths = [tmp_path / name for name in ("counts.tsv", "samples.csv", "taxonomy.csv")]
    study[0].T.to_csv(paths[0], sep="\t")
    study[1].to_csv(paths[1])
    study[2].to_csv(paths[2])
    tests = differential_abundance(
        "~ score", paths[1], counts=str(paths[0]), taxonomy=paths[2], rank="genus"
    )
    expected = fit(aggregate_taxa(study[0], "genus", study[2]), study[1], "~ score")
    assert_frame_equal(tests.table, expected.shift_test("score", pool=True).table)
    lines, found = str(tests).splitlines(), tests.table.query("qvalue <= 0.1")
    rows = [line.split() for line in lines if line.partition(" ")[0] in tests.table.index]
    assert {row[0] for row in rows} == set(found.index) >= {"G1"}
    assert_allclose(float(rows[0][1]), np.exp(found.loc["G1", "estimate"]), rtol=0.01)
    assert len(lines) - len(rows) <= 16
    assert "fold change" in tests._repr_html_()


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_one_file_with_everything_and_a_table_of_several_ranks(tmp_path):
    tests = differential_abundance("~ day.dt.day", counts=DATA / "r/phyloseq.rds", rank="genus")
    assert list(tests.table.index) == ["Alistipes", "unclassified S24-7"]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(90, (8, 4))).rename("s{}".format)
    counts.columns = [f"p__{a}|g__{b}" for a, b in ("AC", "AD", "BE", "BF")]
    counts = counts.assign(p__A=counts.iloc[:, :2].sum(axis=1), p__B=counts.iloc[:, 2:].sum(axis=1))
    counts.T.to_csv(path := tmp_path / "profile.csv")
    samples = pd.DataFrame({"x": np.arange(8) % 2}, counts.index)
    table = differential_abundance("~ x", samples, counts=path, rank="all").table
    assert table["rank"].value_counts().to_dict() == {"genus": 4, "phylum": 2}


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({}, ["fat - chow", "fibre - chow"]),
        ({"baseline": {"diet": "fibre"}}, ["chow - fibre", "fat - fibre"]),
        ({"formula": "~ C(diet, Treatment('fat'))"}, ["chow - fat", "fibre - fat"]),
        ({"compare": "pairwise"}, ["fat - chow", "fibre - chow", "fibre - fat"]),
        ({"compare": "rest"}, ["chow - rest", "fat - rest", "fibre - rest"]),
        ({"test": ["diet", "age"]}, ["diet: fat - chow", "diet: fibre - chow", "age"]),
    ],
)
def test_several_comparisons_under_one_correction(study, options, labels):
    tests = analyse(study, intervals=False, **options)
    assert tests.table.index.names == ["comparison", "taxon"]
    assert list(tests.table.index.unique(0)) == labels
    assert_one_correction(tests.table)
    for label in (k for k in labels if "fat" in k):
        sign = -1 if label.endswith("fat") else 1
        assert_allclose(tests.params[label, "asv0"], 2.5 * sign, atol=0.5)
    assert "over all comparisons together" in tests.summary().as_csv()
    assert "fibre (12" in " ".join(str(tests).split())


def test_the_rest_is_one_group_and_a_joint_test_is_one_row(study):
    counts, samples, _ = study
    tests = analyse(study, "~ C(diet, Sum) + age", compare="rest", groups="block")
    alone = analyse((counts, samples.eval("diet = diet == 'fat'")), groups="block")
    assert_allclose(tests.table.loc["fat - rest"][COMPARED], alone.table[COMPARED])
    assert analyse(study, compare="joint").table["df"].tolist() == [2] * 48


def test_a_control_that_the_alphabet_passed_over(study):
    renamed = study[0], study[1].replace({"diet": {"chow": "vehicle"}})
    with pytest.warns(DataWarning, match=r"'fat'.*alphabet.*baseline=\{'diet': 'vehicle'\}"):
        assert "fat (12, the baseline)" in str(analyse(renamed, intervals=False))
    analyse(renamed, intervals=False, baseline={"diet": "fat"})


@pytest.fixture(scope="module")
def screened(study):
    further = pd.DataFrame(
        {"bile acid": study[1]["score"], "flat": 1.0, "noise": np.arange(36.0) % 7}
    )
    further.iloc[:6, 0] = np.nan
    with (
        pytest.warns(DataWarning, match="1 variable could not be tested: 'flat'"),
        pytest.warns(DataWarning, match="Dropped 6 samples"),
    ):
        return further, analyse(study, "~ age", screen=further[::-1], load=np.ones(36))


def test_a_screen_keeps_each_variables_samples(study, screened):
    further, tests = screened
    assert tests.table["samples"].groupby(level=0).first().to_dict() == {
        "bile acid": 30,
        "noise": 36,
    }
    complete = study[0][6:], study[1].assign(v=further["bile acid"])[6:]
    alone = analyse(complete, "~ v + age", load="equal").table
    assert_allclose(tests.table.loc["bile acid"][COMPARED], alone[COMPARED], rtol=1e-6)
    assert_one_correction(tests.table)
    columns = analyse(study, "~ 1", screen=["score", "diet"], intervals=False).table
    assert list(columns.index.unique(0)) == ["score", "diet: fat - chow", "diet: fibre - chow"]


def test_every_rank_at_once_and_an_only_child_once(study):
    tests = analyse(study, "~ score", taxonomy=study[2], rank="all")
    assert "only one taxon: 'domain'" in tests.summary().as_csv()
    assert tests.table["rank"].value_counts().to_dict() == {"genus": 24, "family": 11}
    assert not {"F0", "F1"} & set(tests.table.index)
    alone = analyse(study, "~ score", taxonomy=study[2], rank="genus").table
    # The prior variances are shared among the ranks, which moves an estimate a little.
    assert (abs(tests.params[alone.index] - alone["estimate"]) < 0.05 * alone["se"]).all()
    assert_one_correction(tests.table)
    assert "Only" not in tests.methods()
    namesakes = study[2].replace({"genus": {"G4": "F3"}})
    table = analyse(study, "~ score", taxonomy=namesakes, rank=["genus", "family"]).table
    assert {"F3 (family)", "F3 (genus)"} <= set(table.index)


def test_a_rank_is_not_measured_against_one_rare_taxon(study):
    counts, taxonomy = study[0].copy(), study[2].copy()
    counts.iloc[2:, 0], taxonomy.iloc[0, 0] = 0, "Archaea"
    tests = analyse((counts, study[1]), "~ score", taxonomy=taxonomy, rank=["domain", "genus"])
    # Bacteria hold every read, so they do the opposite of the typical genus's share.
    expected = -tests.reference["share_estimate"].item()
    assert tests.params["Bacteria"] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("kind", ["ranks", "screen"])
def test_every_output_takes_several_comparisons(study, screened, kind, tmp_path):
    tests = screened[1]
    if kind == "ranks":
        tests = analyse(study, compare="rest", taxonomy=study[2], rank=["family", "genus"])
    tests = pickle.loads(pickle.dumps(tests))
    tests.to_excel(tmp_path / "a.xlsx")
    tests.to_html(tmp_path / "a.html")
    sheet = pd.read_excel(tmp_path / "a.xlsx").set_index(["comparison", "taxon"])
    assert_allclose(sheet.loc[tests.table.index, "qvalue"], tests.qvalues)
    extra = {"ranks": "rank", "screen": "samples"}[kind]
    assert extra in sheet
    assert f">{extra.capitalize()}</button>" in (tmp_path / "a.html").read_text("utf-8")
    assert extra in tests.summary(fdr=0.1).as_latex()
    count, tests.table = len(tests.table), tests.table.query("pvalue < 0.2").sort_values("se")
    tests.to_csv(tmp_path / "a.csv")
    written = pd.read_csv(tmp_path / "a.csv", index_col=[0, 1])
    assert list(written.index) == list(tests.table.index)
    assert_allclose(written["fold_change"], np.exp(tests.params))
    assert f"over {count} tests" in tests.methods()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "~ 1"}, "no term to test"),
        ({"compare": "all"}, "compare must be"),
        ({"baseline": "chow"}, "must map"),
        ({"baseline": {"diet": "oats"}}, "Unknown level"),
        ({"screen": ["scor"]}, "nearest names are 'score'"),
        ({"screen": ["score"], "test": "age"}, "leave out test"),
        ({"test": ["age", "age"]}, "twice"),
        ({"rank": "genus"}, "without a taxonomy"),
        ({"offset": 1}, "depth is estimated"),
    ],
)
def test_bad_requests(study, options, message):
    with pytest.raises(InputError, match=message):
        analyse(study, **options)


@pytest.fixture
def files(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study[0].rename(columns={"asv0": "caf\u00e9"}).to_csv("counts.csv")
    study[1].to_csv("samples.csv")
    return ["counts.csv", "samples.csv", "--formula", "~ diet + age"]


def test_the_command_is_the_same_call(study, files, capsys, tmp_path):
    flags = ["--compare", "rest", "--permutations", "999", "--output", "out.csv"]
    assert main(["run", *files, *flags]) == 0
    assert "fat against the rest" in capsys.readouterr().out
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbfcomparison,")
    expected = analyse(study, compare="rest").table
    assert_allclose(pd.read_csv("out.csv")[COMPARED], expected[COMPARED], rtol=1e-6)
    assert main(["run", *files, "--screen", "score", "--no-intervals", "--output", "t.tex"]) == 0
    assert "\\begin{" in (tmp_path / "t.tex").read_text("utf-8")
    assert main(["run", *files, "--output", "out.docx"]) == 2
    assert "cannot write '.docx'" in capsys.readouterr().err


def test_the_demo(capsys):
    assert main(["run", "--demo"]) == 0
    out, error = capsys.readouterr()
    assert ("Fusobacterium" in out, error) == (True, "")
