import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ..studies import fit

pytestmark = pytest.mark.filterwarnings("ignore:The coefficients of .day. are far smaller")


@pytest.fixture(scope="module")
def course():
    """The first taxon appears in one arm, and only after day 0."""
    rng = np.random.default_rng(0)
    samples = pd.DataFrame(
        {"arm": np.resize(["control", "drug"], 60), "day": np.arange(60) // 20 * 35}
    )
    eta = 4 + rng.normal(0, 0.2, (60, 8))
    eta[:, 0] += samples.eval("-5 + day / 35 + 0.05 * day * (arm == 'drug')")
    counts = pd.DataFrame(rng.poisson(np.exp(eta)))
    return counts, samples, fit(counts, samples, "~ arm * day")


@pytest.mark.parametrize(
    ("hypothesis", "at", "rule", "words"),
    [
        ("arm", {"day": 70}, "day == 70", "only samples where day is 70"),
        ("arm", {"day": 50}, "day >= 0", "all values of day pooled"),
        ("day", None, "arm == 'control'", "only samples where arm is control"),
        ("day", {"arm": "drug"}, "arm == 'drug'", "only samples where arm is drug"),
    ],
)
def test_figures_show_the_samples_that_are_compared(course, tmp_path, hypothesis, at, rule, words):
    _, samples, results = course
    tests = results.shift_test(hypothesis, at=at, intervals=False)
    drawn = tests._about.discoveries[0].abundances[0]
    assert len(drawn.values) == len(samples.query(rule))
    tests.to_html(tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(("at", "day"), [(None, 0), ({"day": 70}, 70)])
def test_the_groups_columns_describe_those_samples(course, at, day, tmp_path):
    counts, samples, results = course
    results.wald_test("arm", at=at).to_csv(tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv")
    seen = (counts[(samples["day"] == day) & (samples["arm"] == "drug")] > 0).mean()
    assert_allclose(table["prevalence_drug"], seen)
    assert set(table["samples_described"]) == {f"only samples where day is {day}"}
