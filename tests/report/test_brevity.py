"""What a reader sees first: few lines, the groups, and plain words."""

import re

import numpy as np
import pandas as pd
import pytest

from emu_stats import differential_abundance
from emu_stats.report.cautions import doubts
from emu_stats.report.text import latin_words

from ..studies import fit, small_study, sparse_study

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def words(shown):
    return " ".join(str(shown).split())


@pytest.mark.parametrize("test", ["wald_test", "score_test", "shift_test", "permutation_test"])
def test_a_printed_result_has_at_most_16_other_lines_however_many_cautions(test):
    counts, samples = sparse_study(n=12, J=130, first=2)
    counts.iloc[:2] *= 9
    tests = getattr(fit(counts, samples, "~ group * x"), test)("group")
    lines = str(tests).splitlines()
    assert sum(not re.match(r"t\d+ |taxon ", line) for line in lines) <= 16
    assert "group: a (2), b (10)" in words(tests)
    shown = re.findall(r"^\[\d\]", str(tests), re.MULTILINE)
    more = re.search(r"(\d) more caution", words(tests))
    cautions = doubts(tests._about)
    assert len(shown) + (int(more[1]) - 1 if more else 0) == len(cautions) + 1
    assert "Correction:" in str(tests.summary())


def test_pairs_and_clusters_are_counted(counts, samples):
    paired = fit(counts[1:], samples[1:], "~ group", groups="cage").wald_test("group")
    assert "group: a (11), b (12); 11 complete pairs" in words(paired)
    in_formula = fit(counts + 1, samples, "~ group + C(cage)").wald_test("group")
    assert "12 complete pairs" in words(in_formula)
    caged = fit(counts, samples, "~ site", groups="cage").wald_test("site")
    assert "site: gut (8 in 4 clusters), mouth (8 in 4 clusters)" in words(caged)


@pytest.mark.parametrize(
    ("formula", "term", "title"),
    [
        (
            "~ arm * I(day > 21)",
            "arm:I(day > 21)",
            "The change after day 21, switched against control",
        ),
        ("~ day * arm", "day:arm", "The change for each unit of day, switched against control"),
        (
            "~ C(period, Treatment('before')) * C(arm, Treatment('switched'))",
            "period:arm",
            "The change from before to after, control against switched",
        ),
        (
            "~ arm * period",
            [0, 0, 0, -1],
            "The change from after to before, control against switched",
        ),
        (
            "~ arm * C(day)",
            np.eye(6)[5],
            "The change from day 0 to day 28, switched against control",
        ),
    ],
)
def test_an_interaction_is_named_in_words(counts, samples, formula, term, title):
    samples = samples.assign(day=np.resize([0, 21, 28], 24))
    samples["arm"] = samples["group"].map({"a": "control", "b": "switched"})
    samples["period"] = np.where(samples["day"] > 21, "after", "before")
    assert title in words(fit(counts, samples, formula).wald_test(term))


def test_a_curved_or_scaled_interaction_is_not_called_a_plain_change(counts, samples):
    results = fit(counts, samples, "~ group * x")
    assert "The change" not in words(results.wald_test([0, 0, 0, 2]))
    assert "The change" not in words(results.wald_test([0, 1, 0, 1]))


def test_the_methods_use_none_of_our_own_terms(counts, samples):
    paragraph = differential_abundance("~ group + x", samples, counts=counts).methods()
    assert not re.search(r"(?i)member|ladder|rung|labelling|firth|sandwich", paragraph)
    assert "group: a (12, the baseline), b (12)" in paragraph


@pytest.mark.parametrize(
    ("size", "taxa", "verdict"),
    [
        (3, 6, "could not have had a discovery: it allows no p-value below 0.1"),
        (4, 6, "only if 4 taxa changed at once"),
        (12, 6, "could have had a discovery, but"),
    ],
)
def test_without_a_discovery_the_headline_says_if_there_could_be_one(size, taxa, verdict, tmp_path):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(50, (2 * size, taxa)))
    tests = fit(counts, pd.DataFrame({"x": np.arange(2 * size) % 2}), "~ x").shift_test(
        "x", pool=False
    )
    tests.to_html(tmp_path / "report.html", fdr=0.05)
    page = (tmp_path / "report.html").read_text()
    assert verdict in re.search('<p class="finding">(.*?)</p>', page)[1]
    assert "The data behind the leads" in page
    assert page.count('alt="Abundance of') == 6


@pytest.mark.parametrize(
    ("name", "lineage", "by_genus", "expected"),
    [
        ("Parvimonas micra [ref_mOTU_v2_1145]", "", False, "Parvimonas micra"),
        ("Clostridium sp. CAG:230", "", False, "Clostridium"),
        ("Lachnospiraceae bacterium 3_1", "", False, ""),
        ("Blautia (ASV12)", "Bacteria; Firmicutes; Lachnospiraceae; Blautia", False, "Blautia"),
        ("Clostridia", "Bacteria; Firmicutes; Clostridia", False, ""),
        (
            "Rothia dentocariosa",
            "k__Bacteria; g__Rothia; s__dentocariosa",
            False,
            "Rothia dentocariosa",
        ),
        ("Roseburia", "", True, "Roseburia"),
        ("unclassified Clostridiales", "", True, ""),
        ("Roseburia", "", False, ""),
    ],
)
def test_only_genera_and_species_are_latin(name, lineage, by_genus, expected):
    assert latin_words(name, lineage, by_genus) == set(expected.split())


def test_latex_is_for_a_journal():
    counts, samples = small_study(n=40)
    counts = counts.rename(columns={"t1": "Parvimonas micra [x_1]"}).rename("ID{}".format)
    samples = samples.set_axis(counts.index).assign(x=[np.nan, *samples["x"][1:]])
    summary = fit(counts, samples, cov_type="robust").wald_test("group").summary(exp=True)
    latex = summary.as_latex()
    assert r"\textit{Parvimonas} \textit{micra} {[}x\_1{]}" in latex
    mantissa, power = (
        f"{fit(counts, samples, cov_type='robust').wald_test('group').pvalues.min():.1e}".split("e")
    )
    assert rf"${mantissa}{{\times}}10^{{{int(power)}}}$" in latex
    assert not re.search(r"\de[-+]\d|log scale|ID", latex)
    assert "IDs-00" in summary.as_text()
