"""The model, the one call, a screen and the command take the same things, and say the same."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import false_discovery_control

from emu_stats import (
    DataWarning,
    EmuModel,
    InputError,
    Reference,
    TaxonTests,
    aggregate_taxa,
    compare_fits,
    differential_abundance,
)
from emu_stats.cli import main

from ..studies import quietly, small_study

OWN = ["estimate", "statistic", "pvalue", "pooled_pvalue"]
LINEAGES = {f"t{j}": f"k__B;p__P{j % 2};f__F{j % 24};g__G{j}" for j in range(48)}


@pytest.fixture
def study():
    counts, samples = small_study(n=36, J=48, zeros=0.05)
    return counts, samples.assign(day=np.arange(36) % 3 - 1)


def analyse(study, formula="~ group", **options):
    with quietly():
        return differential_abundance(
            formula, study[1], counts=study[0], intervals=False, **options
        )


def said(call):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        return call(), {str(each.message) for each in raised if each.category is DataWarning}


def test_the_model_takes_paths_a_baseline_a_rank_and_a_query(study, tmp_path):
    counts, samples = study
    counts.T.to_csv(tmp_path / "counts.tsv", sep="\t")
    samples.to_csv(tmp_path / "samples.csv")
    options = {"baseline": {"group": "b"}, "rank": "family", "subset": "day > -1"}
    paths = {"data": tmp_path / "samples.csv", "counts": tmp_path / "counts.tsv"}
    model = EmuModel.from_formula("~ group", **paths, taxonomy=LINEAGES, **options)
    families, later = aggregate_taxa(counts, "family", LINEAGES), samples.query("day > -1")
    by_hand = EmuModel.from_formula("~ group", later, counts=families.loc[later.index]).fit()
    assert_allclose(
        model.fit().params.loc["group[T.a]"], -by_hand.params.loc["group[T.b]"], atol=1e-5
    )
    own = analyse(study, taxonomy=LINEAGES, **options).model
    assert_frame_equal(own.fit().params, model.fit().params)


def test_the_one_call_takes_what_its_steps_take(study):
    options = {"correction": "holm", "value": 0.3}
    tests = analyse(study, **options)
    with quietly():
        steps = tests.model.fit().shift_test("group", pool=True, intervals=False, **options)
    assert_allclose(tests.table[[*OWN, "qvalue"]], steps.table[[*OWN, "qvalue"]], rtol=1e-4)
    study[1].loc["s-00", "group"] = None
    with pytest.raises(InputError, match="Missing group"):
        analyse(study, missing="raise")


def test_sentences_and_comparisons_can_pool_and_a_score_test_cannot(study):
    results = analyse(study).model.fit()
    with quietly():
        assert "pooled shift test p" in results.describe("group", "t1", pool=True)
        assert "pooled shift test" in compare_fits([results] * 2, "group", pool=True).as_text()
    with pytest.raises(InputError, match="Only the shift test can be pooled"):
        results.check_calibration("group", method="score", pool=True)


def test_a_list_of_values_is_each_value_under_one_correction(study, tmp_path):
    sites = ["gut", "mouth", "skin"]
    tests = analyse(study, "~ group * site", at={"site": sites})
    for label, site in zip(tests.table.index.unique(0), sites, strict=True):
        alone = analyse(study, "~ group * site", at={"site": site}).table
        assert_allclose(tests.table.loc[label][OWN], alone[OWN], rtol=1e-6)
    adjusted = false_discovery_control(tests.table["pooled_pvalue"])
    assert_allclose(tests.qvalues, np.maximum(adjusted, tests.pvalues))
    ax = tests.plot_forest(taxa=["t2", "t5"]).axes[0]
    assert [each.get_text() for each in ax.get_legend().texts] == [f"site is {k}" for k in sites]
    drawn = [each.get_offsets()[:, 0] for each in ax.collections if len(each.get_offsets()) == 2]
    assert_allclose(drawn, tests.params.unstack()[["t2", "t5"]])
    tests.to_html(tmp_path / "report.html")
    assert "side by side" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match=r"group ?[:*] ?site"):
        analyse(study, "~ group + site", at={"site": sites})


@pytest.mark.parametrize("seed", range(6))
def test_a_screen_is_its_direct_calls_in_numbers_and_in_warnings(study, seed):
    rng, (counts, samples) = np.random.default_rng([5, seed]), study
    variables = pd.DataFrame(
        {
            "bile \u00b5M": rng.normal(size=36),
            "drug": rng.permutation(np.resize(["active", "placebo"], 36)),
            "diet": rng.permutation(["chow"] * 16 + ["fibre"] * 18 + ["chov"] * 2),
        },
        samples.index,
    ).mask(rng.random((36, 3)) < [0.2, 0.1, 0])
    choices = {
        "groups": "cage",
        "load": rng.lognormal(size=36),
        "min_prevalence": 0.9,
        "subset": "day < 1 or x > 0",
        "min_depth": float(counts.sum(axis=1).quantile(0.1)),
    }
    options = {k: v for k, v in choices.items() if rng.random() < 0.4} | {
        "intervals": False,
        "accept": "spelling",
    }
    baseline = {"drug": "placebo"} if seed % 2 else {}
    screen, warned = said(
        lambda: differential_abundance(
            "~ x", samples, counts=counts, screen=variables[::-1], baseline=baseline, **options
        )
    )
    expected, tables = set(), []
    for name in variables:
        term = name if name.isidentifier() else f"Q({name!r})"
        own = {"test": term, "baseline": baseline if name == "drug" else None, **options}
        direct, more = said(
            lambda term=term, own=own: differential_abundance(
                f"~ x + {term}", samples.join(variables), counts=counts, **own
            )
        )
        expected |= more
        tables.append(direct.table[OWN].to_numpy())
    assert_allclose(screen.table[OWN], np.vstack(tables), rtol=1e-6)
    # A screen names the variable before its levels, and drops shallow samples before it looks.
    if "min_depth" in options:
        expected = {each for each in expected if not each.startswith("Dropped")}
    assert expected <= {each.replace("'diet: ", "'") for each in warned}
    assert any("Dropped" in each and "missing bile" in each for each in warned)


def test_a_screened_column_replaces_none_of_the_sheets(study):
    counts, samples = study[0], study[1].assign(total=1.0)
    other = {"total": np.where(samples["group"] == "b", 50.0, 1.0)}
    tests = analyse((counts, samples), "~ 1", screen=other, load="total")
    expected = analyse((counts, samples.assign(v=other["total"])), "~ v", load="total")
    assert_allclose(tests.table[OWN], expected.table[OWN], rtol=1e-6)


def test_a_screen_counts_the_samples_that_its_variables_have(study):
    few = pd.Series(np.arange(16.0), study[1].index[:16], name="v").to_frame()
    tests = analyse(study, "~ 1", screen=few)
    assert "16 used" in str(tests)
    assert "16 samples" in tests.methods()
    assert (
        "16 to 36 samples"
        in analyse(study, "~ 1", screen=few.join(study[1]["x"], how="right")).methods()
    )


@pytest.mark.parametrize(("screen", "message"), [("sitee", "nearest.*'site'"), (3, "takes names")])
def test_a_screen_of_nothing_known(study, screen, message):
    with pytest.raises(InputError, match=message):
        analyse(study, "~ 1", screen=screen)


def test_a_baseline_changes_a_coding_and_no_value(study):
    study[1]["g"] = study[1]["site"].astype("category")
    both = "~ I(g.cat.codes) + C(g.astype(str)):x"
    scored = [analyse(study, both, baseline=each).params for each in (None, {"g": "mouth"})]
    assert_allclose(*scored, atol=1e-5)
    tests = analyse(study, "~ C(g.astype(str))", baseline={"g": "mouth"})
    assert list(tests.table.index.unique(0)) == ["gut - mouth", "skin - mouth"]


@pytest.mark.parametrize(
    ("columns", "formula"),
    [
        ({"ok": "ok"}, "~ group + I(~ok)"),
        ({"dose ~mg": "ok"}, '~ group + Q("dose ~mg")'),
        ({"C": "ok"}, "~ C(group) + C"),
        ({"Q": "ok"}, '~ Q("group") + Q'),
    ],
)
def test_awkward_names_and_expressions(study, columns, formula):
    counts, samples = study[0], study[1].assign(ok=study[1]["x"] > 0)
    renamed = samples.assign(**{new: samples[old] for new, old in columns.items()})
    expected = analyse((counts, samples), "~ group + ok").params
    assert_allclose(analyse((counts, renamed), formula).params, expected, atol=1e-4)


@pytest.mark.parametrize("name", ["C:N", "C/N", "NO3-N"])
def test_a_column_that_reads_as_an_expression_is_pointed_out(study, name):
    rng = np.random.default_rng(0)
    samples = study[1].assign(**{k: rng.normal(size=36) for k in ("C", "N", "NO3", name)})
    with pytest.warns(DataWarning, match=rf'Q\("{name}"\)'):
        EmuModel.from_formula(f"~ {name}", samples, counts=study[0])


def test_what_r_codes_otherwise_is_said(study):
    study[1]["site"] = pd.Categorical(study[1]["site"], ordered=True)
    summary = " ".join(analyse(study, "~ scale(x) + site").summary().as_text().split())
    assert "divisor n," in summary
    assert "C(site, Poly)" in summary


def test_an_edited_table_changes_what_is_shown_and_not_what_was_tested(study, tmp_path):
    results = analyse(study).model.fit(cov_type="HC3")
    whole, taxa = results.wald_test("group"), list(study[0])
    parts = [results.wald_test("group", each) for each in (taxa[:20], taxa[20:])]
    for part in parts:
        part.table = part.table.query("pvalue < 0.3").drop(columns="flag").assign(mine="=1+1")
    combined = TaxonTests.combine(parts)
    assert_allclose(combined.qvalues, whole.qvalues[whole.pvalues < 0.3])
    summary = combined.summary().as_text()
    assert "48 tests" in summary
    assert f"a selection of {len(combined.table)} of 48" in summary
    assert combined.methods() == whole.methods()
    combined.to_excel(tmp_path / "out.xlsx")
    assert set(pd.read_excel(tmp_path / "out.xlsx")["mine"]) == {"=1+1"}
    combined.table = combined.table.reset_index()
    with pytest.raises(InputError, match="keep the index"):
        combined.summary()


def test_all_ranks_of_a_long_frame_and_a_reference_at_one_rank(study):
    long = study[0].rename_axis("sample").reset_index().melt("sample", var_name="OTU")
    long["family"], long["genus"] = (
        long["OTU"].map(LINEAGES).str.split("__|;").str[k] for k in (5, 7)
    )
    tests = analyse((long, study[1]), rank="all")
    assert tests.table["rank"].value_counts().to_dict() == {"genus": 48, "family": 24}
    both = analyse(study, taxonomy=LINEAGES, rank=["family", "genus"], constraint=Reference("G1"))
    assert both.table.query("flag == 'reference'").index.tolist() == ["G1"]


def test_each_level_against_the_rest(study):
    study[1]["site"] = study[1]["site"].replace("skin", "the rest")
    tests = analyse(study, "~ site", compare="rest")
    assert len(tests.table.index.unique(0)) == 3
    assert len(tests.plot_community().axes[0].get_legend().texts) == 3


def test_a_negative_level_is_no_subtraction(study):
    assert analyse(study, "~ C(day)", subset="day < 1").null.startswith("day 0 against day -1 = 0")
    assert "- -1" not in str(analyse(study, "~ C(day)", compare="pairwise").summary())


def test_variables_with_the_same_levels_get_headings_of_their_own(study):
    counts, samples = study
    for name, period in (("pain", 2), ("fever", 5)):
        samples[name] = np.where(np.arange(36) // period % 2, "severe", "mild")
    for tables in (
        analyse(study, "~ 1", screen=["pain", "fever"]),
        analyse(study, "~ pain + fever", test=["pain", "fever"]),
        analyse(
            study, "~ 1", screen=["pain", "fever"], taxonomy=LINEAGES, rank=["family", "genus"]
        ),
        EmuModel.from_formula("~ pain + fever", samples, counts=counts).fit(cov_type="HC3"),
    ):
        latex = tables.summary().as_latex()
        assert "severe against mild (pain):" in latex
        assert "severe against mild (fever):" in latex
    assert "severe against mild (pain)" in analyse(study, "~ 1", screen="pain").summary().as_latex()
    assert "severe against mild:" in analyse(study, "~ pain + fever").summary().as_latex()


@pytest.mark.parametrize(
    ("subset", "fate", "used"),
    [
        ("`visit day` > -1", "left out", 22),
        ("`visit day` != -1", "kept", 25),
        ("`visit day` != -1 and `visit day`.notna()", None, 22),
        ("site != 'visit day' and day > -1", None, 24),
    ],
)
def test_a_subset_says_what_became_of_samples_with_no_value(study, subset, fate, used):
    counts, samples = study
    samples["visit day"] = samples["day"].mask(np.arange(36) < 3)
    model, raised = said(
        lambda: EmuModel.from_formula(
            "~ group", samples, counts=counts, subset=subset, accept="subset"
        )
    )
    assert len(model.exog) == used
    expected = [f"The subset {fate} 3 samples with no value of 'visit day'"] if fate else []
    assert [text.partition(":")[0] for text in raised] == expected


@pytest.fixture
def command(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study[0].to_csv("counts.csv")
    study[1].to_csv("samples.csv")
    study[1][["x"]].add_prefix("\u00e9").to_csv("mine.csv", sep=";", decimal=",", encoding="cp1250")
    return ["run", "counts.csv", "samples.csv", "--formula", "~ group", "--no-intervals"]


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_the_commands_flags_add_up_and_reach_every_file(command, study):
    assert main([*command, "--screen", "x", "--screen", "day", "--output", "a.csv"]) == 0
    assert set(pd.read_csv("a.csv")["comparison"]) == {"x", "day"}
    assert (
        main([*command, "--screen", "mine.csv", "--encoding", "cp1250", "--output", "a.csv"]) == 0
    )
    assert set(pd.read_csv("a.csv")["comparison"]) == {"\u00e9x"}
    assert main([*command, "--subset", "day > -1", "--output", "a.csv"]) == 0
    assert_allclose(pd.read_csv("a.csv")["estimate"], analyse(study, subset="day > -1").params)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--screen", "mine.csv", "--output", "mine.csv"], "overwrite"),
        (["--pairwise", "--compare", "rest"], "disagree"),
    ],
)
def test_the_command_refuses_to_lose_anything(command, extra, message, capsys):
    assert main([*command, *extra]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("default::emu_stats.DataWarning")
def test_a_flag_that_is_overridden_is_reported(command, capsys):
    assert main([*command, "--formula", "~ x"]) == 0
    assert "--formula was given more than once" in capsys.readouterr().err
