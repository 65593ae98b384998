import re

import numpy as np
import pytest

from emu_stats import EmuModel, InputError

from ..studies import fit


@pytest.mark.parametrize(
    "term",
    ["(1 | cage)", "(1|cage)", "(cage | cage)", "(0 + x | cage)", "(x || cage)", "(1 | cage/site)",
     "(1 | cage:site)", "(1 | factor(cage))", "Error(cage)", "s(cage, bs='re')"],
)  # fmt: skip
def test_random_effects_point_to_groups(term, counts, samples):
    with pytest.raises(InputError, match=r"Random effects.*groups='cage'"):
        fit(counts, samples, f"~ group + {term}")


def test_a_logical_or_is_still_allowed(counts, samples):
    model = EmuModel.from_formula("~ I((x > 1) | (site == 'gut'))", samples, counts=counts)
    assert (model.exog[:, 1] == ((samples.x > 1) | (samples.site == "gut"))).all()


@pytest.mark.parametrize("term", ["I(cage^2)", "I(x ^ 0.5)", "I(2^cage)", "(group + x)^2"])
def test_a_caret_points_to_powers(term, counts, samples):
    with pytest.raises(InputError, match=r"\*\*"):
        fit(counts, samples, f"~ {term}")


@pytest.mark.parametrize(
    ("term", "power"), [("I(reads**3)", 3), ("I(reads * reads)", 2), ("np.power(reads, 4)", 4)]
)
def test_integer_columns_do_not_overflow(term, power, counts, samples):
    samples["reads"] = np.arange(1, 25, dtype="i4") * 10**6
    model = EmuModel.from_formula(f"~ {term}", samples, counts=counts)
    np.testing.assert_allclose(model.exog[:, 1], [int(k) ** power * 1.0 for k in samples["reads"]])


@pytest.mark.parametrize(
    ("term", "spelling"),
    [
        ("factor(cage)", "C(cage)"),
        ("as.factor(cage)", "C(cage)"),
        ("relevel(factor(site), ref='skin')", "C(site, Treatment('skin'))"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3)"),
    ],
)
def test_r_functions_get_their_patsy_spelling(term, spelling, counts, samples):
    with pytest.raises(InputError, match=re.escape(spelling)):
        fit(counts, samples, f"~ {term}")
    assert fit(counts, samples, f"~ {spelling}").converged


def test_the_advice_for_a_random_effect_depends_on_its_groups(counts, samples):
    samples["centre"] = [0, 1] * 12
    with pytest.raises(InputError, match=r"only 2 groups.* \+ C\(centre\).*strata='centre'") as few:
        fit(counts, samples, "~ x + (1 | centre)")
    assert "groups='centre'" not in str(few.value)
    with pytest.raises(InputError, match="pass groups='cage'"):
        fit(counts, samples, "~ x + (1 | cage)")


def test_a_random_effect_of_a_covariate_is_told_to_be_a_term(counts, samples):
    samples["sex"] = ["f", "f", "m", "m"] * 6
    with pytest.raises(InputError, match=r"Write \+ sex in the formula.*groups='cage'"):
        fit(counts, samples, "~ x + (1 | sex) + (1 | cage)")
    assert fit(counts, samples, "~ x + sex", groups="cage").converged


@pytest.mark.parametrize(
    "term",
    ["ordered(dose)", "factor(dose, levels=c('low', 'medium', 'high'), ordered=TRUE)"],
)
def test_the_hint_for_a_trend_keeps_its_order(term, counts, samples):
    samples["dose"] = ["high", "low", "medium"] * 8
    spelling = "C(dose, Poly, levels=['low', 'medium', 'high'])"
    with pytest.raises(InputError, match=re.escape(spelling)):
        fit(counts, samples, f"~ {term}")
    results = fit(counts, samples, f"~ {spelling}")
    for summary in (results.summary(), results.wald_test("dose").summary()):
        assert "order low < medium < high" in " ".join(str(summary).split())


@pytest.mark.parametrize("coding", ["Poly", "Helmert", "Diff"])
def test_an_order_from_the_alphabet_is_refused(coding, counts, samples):
    samples["dose"] = ["high", "low", "medium"] * 8
    with pytest.raises(InputError, match=r"high < low < medium.*alphabet") as refusal:
        fit(counts, samples, f"~ C(dose, {coding})").summary()
    advised = re.search(r"as in (C\(.*?\]\))", str(refusal.value))[1]
    assert "low < medium < high" in fit(counts, samples, f"~ {advised}").summary().as_csv()
