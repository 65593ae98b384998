import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, InputError
from emu_stats.cli import main

from ..studies import fit, time_series


@pytest.fixture
def caged():
    """Two arms of four cages of four mice, each sampled three times."""
    index = pd.MultiIndex.from_product(
        [["drug", "sham"], range(1, 5), range(1, 5), range(3)], names=["arm", "cage", "ear", "day"]
    )
    samples = index.to_frame(index=False)
    samples = samples.assign(box=np.arange(96) // 12, mouse=np.arange(96) // 3)
    return pd.DataFrame(np.random.default_rng(0).poisson(50, (96, 6))), samples


@pytest.mark.parametrize(
    "terms",
    ["(1|mouse) + (1|box)", "(1|box) + (1|mouse)", "(1|mouse/box)", "(1|box/ear)",
     "(day|mouse) + (1|factor(box))", "(1|box:ear) + (1|arm:box)", "Error(box/mouse)",
     "(1|day) + (1|mouse) + (1|box)"],
)  # fmt: skip
def test_the_advice_names_the_largest_unit_that_was_treated_whole(caged, terms):
    with pytest.raises(InputError, match="groups='box'") as error:
        fit(*caged, f"~ arm + {terms}")
    assert "groups='mouse'" not in str(error.value)


@pytest.mark.parametrize("terms", ["(1|cage)", "(1|mouse) + (1|cage)", "(1|cage/ear)"])
def test_numbers_that_repeat_in_each_arm_get_a_question(caged, terms):
    with pytest.raises(InputError, match=r"same cage\?.*groups=\['arm', 'cage'\]"):
        fit(*caged, f"~ arm + {terms}")


@pytest.mark.parametrize("terms", ["(1|arm:cage)", "(1|arm/cage)", "(1|mouse) + (1|cage:arm)"])
def test_a_nested_spelling_gets_the_combination(caged, terms):
    with pytest.raises(InputError, match=r"pass groups=\['(arm', 'cage|cage', 'arm)'\], which"):
        fit(*caged, f"~ arm + {terms}")


def test_several_columns_give_a_cluster_for_each_combination(caged, tmp_path, capsys):
    counts, samples = caged
    both, plain = (fit(*caged, "~ arm", groups=k) for k in (["arm", "cage"], "box"))
    assert_allclose(both.bse, plain.bse)
    later = fit(*caged, "~ arm").model.fit(cov_kwds={"groups": ["arm", "cage"]})
    assert_allclose(later.bse, plain.bse)
    with pytest.raises(InputError, match="Unknown column for groups: 'cgae'"):
        fit(*caged, "~ arm", groups=["arm", "cgae"])
    with pytest.warns(DataWarning, match="Dropped 1 sample"):
        fit(counts, samples.assign(cage=samples["cage"][1:]), "~ arm", groups=["arm", "cage"])
    paths = [str(tmp_path / name) for name in ("c.csv", "s.csv")]
    for table, path in zip((counts.add_prefix("t"), samples), paths, strict=True):
        table.rename("s{}".format).to_csv(path)
    assert (
        main(
            [
                "run",
                *paths,
                "--formula",
                "~ arm",
                "--test",
                "arm",
                "--groups",
                "arm,cage",
                "--baseline",
                "arm=sham",
            ]
        )
        == 0
    )
    assert "8 (arm and cage)" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:With only . clusters")
def test_renumbered_cages_get_a_question_as_groups_or_strata(caged):
    question = r"same cage in each arm\?.*groups=\['arm', 'cage'\]"
    with pytest.warns(DataWarning, match=question):
        fit(*caged, "~ arm", groups="cage").wald_test("arm")
    with pytest.warns(DataWarning, match=question):
        fit(*caged, "~ arm").shift_test("arm", strata="cage", permutations=999)
    with pytest.warns(DataWarning, match="same unit in each arm"):
        fit(caged[0], caged[1].eval("unit = cage"), "~ arm", groups="unit").shift_test(
            "arm", pool=False
        )
    fit(*caged, "~ arm + C(day)", groups="box").wald_test("day")


def test_slopes_within_and_between_clusters_are_told_apart():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 4)
    level, change = rng.normal(0, 1, 40)[person], rng.normal(0, 0.45, 160)
    change -= pd.Series(change).groupby(person).transform("mean").to_numpy()
    eta = 5 + rng.normal(0, 0.1, (160, 12))
    eta[:, 0] += change - level
    counts = pd.DataFrame(rng.poisson(np.exp(eta)))
    samples = pd.DataFrame({"person": person, "x": level + change})
    for method in ("wald_test", "shift_test"):
        with pytest.warns(DataWarning, match="mix two slopes") as caught:
            getattr(fit(counts, samples, "~ x", groups="person"), method)("x", [0])
    within, between = re.search(r"add (.*) to the .* by (.*)\.$", str(caught[0].message)).groups()
    for formula, slope in ((f"~ x {within}", 1), (f"~ {between}", -1)):
        results = fit(counts, samples, formula, groups="person")
        term = "x" if slope > 0 else between
        assert_allclose(results.wald_test(term).table["estimate"][0], slope, atol=0.2)


@pytest.mark.parametrize("term", ["t", "treated", "exposed", "arm"])
def test_visit_times_and_crossovers_get_no_such_warning(term):
    tests = fit(*time_series(0, J=8), f"~ {term}", groups="subject").wald_test(term)
    assert "slopes" not in str(tests.summary())
