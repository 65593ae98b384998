"""Input that is mended or refused. Each remedy is tested by following it."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, EmuModel, InputError, Reference, differential_abundance
from emu_stats.study.checks import CHECKS

from ..studies import fit, small_study, sparse_study


def refusal(call, *arguments, **options):
    with pytest.raises(InputError) as caught:
        call(*arguments, **options)
    return str(caught.value)


def advised(message, option):
    """The value that a message gives for an option."""
    return ast.literal_eval(re.search(rf"{option}=(\[.*?\]|'.*?')", message)[1])


def analyse(counts, samples, formula="~ group", **options):
    return differential_abundance(formula, samples, counts=counts, intervals=False, **options)


def subjects(visits=4, count=12, spread=1.0):
    """Subjects that differ, in two arms that do not."""
    rng, subject = np.random.default_rng(0), np.repeat(range(count), visits)
    eta = (
        4
        + rng.normal(0, 1, 60)
        + rng.normal(0, spread, (count, 60))[subject]
        + rng.normal(0, 0.4, (len(subject), 60))
    )
    samples = pd.DataFrame(
        {
            "group": np.where(subject % 2, "b", "a"),
            "pt": subject,
            "run": np.resize(range(visits), len(subject)),
        }
    )
    return pd.DataFrame(rng.poisson(np.exp(eta))).add_prefix("t"), samples


def test_the_manual_lists_every_check():
    page = (Path(__file__).parents[2] / "docs" / "checks.rst").read_text("utf-8")
    assert [name for name in CHECKS if f"``{name}``" not in page] == []


def test_an_unknown_check_is_refused(counts, samples):
    assert "'logs'" in refusal(fit, counts, samples, accept=["log"])


@pytest.mark.parametrize("unit", [1, 100, 1e6])
def test_proportions_give_the_result_of_their_counts(unit):
    counts, samples = sparse_study(n=30, J=80)
    shares = unit * counts.div(counts.sum(axis=1), axis=0)
    assert_allclose(fit(shares, samples).params, fit(counts, samples).params, atol=1e-6)
    assert_allclose(fit(shares, samples, accept="scale").model.endog, shares)


@pytest.mark.parametrize("zeros", [0, 0.03, 0.5])
def test_concentrations_give_one_result_in_any_unit(zeros):
    rng, samples = np.random.default_rng(0), pd.DataFrame({"group": np.arange(30) % 2})
    table = np.exp(np.linspace(-3, 5, 30) + rng.normal(0, 0.2, (30, 30)))
    table[1::2, :3] *= 3
    table[:, 3:] *= rng.random((30, 27)) >= zeros
    found = [
        fit(pd.DataFrame(unit * table), samples, "~ group").params.iloc[1]
        for unit in (1e-4, 1, 1e3)
    ]
    assert_allclose(found[:2], found[1:], atol=1e-6)
    # In so large a unit, the penalty's half a read is nothing.
    plain = fit(pd.DataFrame(1e9 * table), samples, "~ group", accept="scale").params.iloc[1]
    assert_allclose(found[0][:3], plain[:3], atol=0.12)


def test_a_total_is_set_aside(counts, samples, clean):
    table = counts.assign(Total=counts.sum(axis=1))
    with pytest.warns(DataWarning, match="the sum of the other counts.*'Total'"):
        assert_frame_equal(fit(table, samples).params, clean.params)
    assert "Total" in fit(table, samples, accept="columns").params


@pytest.mark.parametrize(
    "word", ["not collected", "Not_Provided", "missing: lab stock", "unknown", "#REF!"]
)
@pytest.mark.parametrize("column", ["site", "x", "cage"])
def test_words_for_missing_are_missing(word, column, counts, samples):
    expected = fit(counts[2:], samples[2:], "~ site + x", groups="cage").bse
    samples[column] = [word, word, *samples[column][2:].astype(str)]
    with pytest.warns(DataWarning, match="Dropped 2 samples"):
        results = fit(counts, samples, "~ site + x", groups="cage")
    assert_allclose(results.bse, expected)
    assert "was taken as missing" in " ".join(str(results.summary()).split())


def test_a_level_that_is_lost_is_named(counts, samples):
    samples.loc[samples["site"] == "gut", "x"] = np.nan
    with (
        pytest.warns(DataWarning, match="Dropped 8"),
        pytest.warns(DataWarning, match="level 'gut' of 'site'"),
    ):
        assert "'gut'" in fit(counts, samples, "~ site + x").summary().as_csv()


def test_the_one_call_compares_at_the_mean_of_a_number_far_from_0(counts, samples):
    samples = samples.assign(age=50 + 5 * samples["x"], age2=(50 + 5 * samples["x"]) ** 2)
    expected = analyse(counts, samples, "~ group * age", at={"age": samples["age"].mean()})
    assert_frame_equal(analyse(counts, samples, "~ group * age").table, expected.table)
    assert "where x is 0" in analyse(counts, samples, "~ group * x").null
    for at in ({"age": 50}, None):
        assert "'age2'" in refusal(analyse, counts, samples, "~ group * (age + age2)", at=at)
    analyse(counts, samples, "~ group * (age + age2)", at={"age": 50, "age2": 2500})


def test_a_series_in_a_subset_goes_by_label(counts, samples):
    depth, cut = counts.sum(axis=1)[::-1], counts.sum(axis=1).median()
    model = EmuModel.from_formula("~ group", samples, "@depth > @cut", counts=counts)
    assert set(model.data.row_labels) == set(depth.index[depth > cut])


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ('cage != "0"', "without quotes"),
        ("x > -9 & site != 3", "in quotes"),
        ("site != 'Gut'", "nearest names are 'gut'"),
        ("site not in ['gut', 'skni']", "'skni'"),
        ("~`site`.isin(['nose'])", "'nose'"),
    ],
)
def test_a_subset_that_cannot_choose_is_refused(query, cause, counts, samples):
    assert cause in refusal(fit, counts, samples, subset=query)


@pytest.mark.parametrize(
    "change",
    [
        lambda Y: np.log2(1 + Y),
        lambda Y: np.log2(1 + 1000 * Y.div(Y.quantile(0.75, axis=1), axis=0)),
        lambda Y: np.log10(1 + 1e6 * Y.div(Y.sum(axis=1), axis=0)).round(2),
        lambda Y: np.arcsinh(Y.div(np.linspace(0.5, 2, len(Y)), axis=0)),
    ],
)
@pytest.mark.parametrize("rank", [None, "genus"])
def test_logs_are_refused_whatever_their_scale(change, rank):
    counts, samples = subjects(1, 24)
    options = {"rank": rank, "taxonomy": {k: f"f__F;g__G{j // 6}" for j, k in enumerate(counts)}}
    message = refusal(fit, change(counts), samples, "~ group", **options)
    results = fit(change(counts), samples, "~ group", accept=advised(message, "accept"), **options)
    assert "logs of counts (logs)" in results.summary().as_csv()


def test_technical_replicates_are_noticed_without_their_names():
    counts, samples = subjects(1)
    rng, twice = np.random.default_rng(0), np.repeat(range(12), 2)
    counts = pd.DataFrame(rng.poisson(counts.iloc[twice]))
    samples = pd.DataFrame({"group": twice % 2})
    assert "technical replicates" in refusal(fit, counts, samples, "~ group")
    fit(counts, samples, "~ group", groups=twice)


@pytest.mark.parametrize("name", ["pt", "Cage", "host_subject_id", "mouseID"])
def test_an_unused_column_of_units_is_refused(name):
    counts, samples = subjects()
    samples = samples.rename(columns={"pt": name})
    for call in (
        lambda **k: analyse(counts, samples, **k),
        lambda **k: fit(counts, samples, "~ group", **k).summary_frame(),
    ):
        call(groups=advised(refusal(call), "groups"))
    analyse(counts, samples, "~ C(run)")


def test_units_that_are_not_alike_are_no_cause():
    assert analyse(*subjects(spread=0)).qvalues.min() > 0.1


def test_crossed_groupings_get_advice_that_works():
    counts, samples = subjects()
    for options in ({"formula": "~ group + (1|pt) + (1|run)"}, {"groups": ["pt", "run"]}):
        message = refusal(analyse, counts, samples, **options)
        formula = "~ group " + re.search(r"\+ C\(\w+\)", message)[0]
        assert advised(message, "groups") == "pt"
        assert analyse(counts, samples, formula, groups="pt").qvalues.min() > 0.1


def test_subjects_nested_in_the_formula_get_advice_that_works():
    counts, samples = subjects(2)
    samples = samples.assign(ind=samples["pt"] // 2, cnd=np.where(samples["run"], "B", "A"))
    message = refusal(analyse, counts, samples, "~ group + group:C(ind) + group:cnd")
    formula = re.search(r"Write '(.*?)'", message)[1]
    assert (formula, advised(message, "groups")) == ("~ group * cnd", "pt")
    assert analyse(counts, samples, formula, groups="pt").qvalues.min() > 0.1
    fit(counts, samples, "~ group + group:cnd", groups="pt")


@pytest.mark.parametrize("square", ["x**2", "x*x", "x^2", "x : x", "(x) ** 2"])
def test_a_square_gets_advice_that_keeps_it(square, counts, samples):
    term = re.search(r"I\(.*?\)", refusal(fit, counts, samples, f"~ x + {square}"))[0]
    assert_allclose(fit(counts, samples, f"~ x + {term}").model.exog[:, 2], samples["x"] ** 2)
    fit(counts, samples, "~ (x + group)**2 + np.log(1 + x*x)")


def test_an_empty_cell_is_named(counts, samples):
    message = refusal(
        fit, counts, samples, "~ group * site", subset="group == 'a' or site != 'skin'"
    )
    assert "group is 'b' and site is 'skin'" in message
    assert "groups=" not in message


def test_a_reference_that_a_group_lacks(counts, samples):
    counts.loc[samples["site"] == "skin", "t3"] = 0
    assert "'t3'" in refusal(analyse, counts, samples, "~ site", constraint=Reference("t3"))
    assert "'t3'" in refusal(fit, counts[8:], samples[8:], "~ site", Reference("t3"))
    results = fit(counts, samples, "~ group + site", Reference("t3"))
    assert "'t3'" in refusal(results.summary)
    assert results.wald_test("group").pvalues.count() == 5


def test_a_list_of_values_has_its_own_null_and_methods(counts, samples):
    tests = fit(counts, samples, "~ group * x").wald_test("group", at={"x": [-1, 0, 1]})
    assert tests.null == "in each comparison, no change"
    assert "at each value of x" in tests.methods()
    assert "pairs" not in tests.methods()


def test_an_earlier_covariances_clusters_do_not_stay(clean):
    clustered = clean.get_robustcov_results("cluster", groups="cage")
    assert_frame_equal(
        clustered.get_robustcov_results("HC0").bse, clean.get_robustcov_results("HC0").bse
    )


def test_a_title_stays_text(clean):
    assert clean.summary(title="=1+1").as_csv().startswith("\"'=1+1")


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_html"])
def test_no_output_overwrites_an_input(write, tmp_path):
    paths = tmp_path / "counts.csv", tmp_path / "samples.csv"
    for table, path in zip(small_study(), paths, strict=True):
        table.to_csv(path)
    tests, before = analyse(*paths), [path.read_bytes() for path in paths]
    for path in paths:
        assert "overwrite" in refusal(getattr(tests, write), path)
        assert "overwrite" in refusal(tests.model.fit().save, path)
    assert [path.read_bytes() for path in paths] == before


LINEAGES = {
    "t0": "d__Bacteria; p__Cyanobacteria; o__Chloroplast; g__",
    "t1": "d__Bacteria; p__Cyanobacteria; o__Nostocales; g__Nostoc",
    "t2": "d__Bacteria; p__Proteobacteria; o__Rickettsiales; f__mitochondria",
    "t3": "d__Bacteria; p__Proteobacteria; o__Other; g__Chloroplastia",
    "t4": "d__Bacteria; p__Bacillota; o__Bacillales; g__Bacillus; s__subtilis",
    "t5": "d__Bacteria; p__Bacteroidota; o__Bacteroidales; g__Bacteroides",
}


@pytest.mark.parametrize("rank", [None, "phylum"])
@pytest.mark.parametrize(
    ("exclude", "gone"),
    [
        (["chloroplast", "f__Mitochondria"], ["t0", "t2"]),
        ("Bacillus subtilis", ["t4"]),
        ("T1", ["t1"]),
    ],
)
def test_excluded_taxa_count_in_no_total(rank, exclude, gone, counts, samples):
    options = {"taxonomy": LINEAGES, "rank": rank, "load": "equal"}
    tests = analyse(counts, samples, exclude=exclude, **options)
    assert_frame_equal(tests.table, analyse(counts.drop(columns=gone), samples, **options).table)
    printed = " ".join(str(tests.summary()).split())
    assert f"with {counts[gone].sum().sum():,} reads" in printed
    assert printed.count("Organelles") == (len(gone) == 1)


def test_a_clades_own_row_loses_the_reads_of_its_excluded_member(counts, samples, tmp_path):
    genera = counts.rename(columns=lambda k: f"k__Bacteria|f__F{int(k[1:]) % 3}|g__G{k[1:]}")
    families = genera.T.groupby(lambda k: k.rpartition("|")[0]).sum()
    pd.concat([families, genera.T]).to_csv(path := tmp_path / "profile.tsv", sep="\t")
    options = {"rank": ["family", "genus"], "load": "equal"}
    tests = analyse(path, samples, exclude="G1", **options)
    expected = analyse(genera.drop(columns=genera.columns[1]), samples, **options)
    assert_frame_equal(tests.table, expected.table)


def test_a_name_that_matches_nothing_is_refused(counts, samples):
    assert "nearest names are 'Chloroplast'" in refusal(
        fit, counts, samples, taxonomy=LINEAGES, exclude="chloroplas"
    )
    assert EmuModel(counts, np.ones((24, 1)), exclude="t1").dropped_taxa.to_dict() == {
        "t1": "excluded"
    }


def test_a_few_more_ones_than_twos_are_no_pseudocount():
    counts = np.random.default_rng(0).poisson(np.outer([20, 30, 60, 90], np.ones(100))) + 3
    counts[:, :6], counts[:, 6:11] = 1, 2
    samples = pd.DataFrame({"group": [0, 1, 0, 1]})
    assert fit(pd.DataFrame(counts), samples, "~ group").converged
