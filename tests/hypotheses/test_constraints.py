import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import Custom, InputError, Mean, Reference, SmoothedMedian

from .. import oracle

CENTRES = [
    ("mean", np.mean),
    (Mean(["t1", "t4"]), lambda b: b[[1, 4]].mean()),
    (Reference("t3"), lambda b: b[3]),
    (SmoothedMedian(1.0), lambda b: oracle.smoothed_median(b, 1.0)),
    (SmoothedMedian(0.5, ["t0", "t1", "t5"]), lambda b: oracle.smoothed_median(b[[0, 1, 5]], 0.5)),
]


@pytest.mark.parametrize(("constraint", "g"), CENTRES)
def test_switching_equals_fitting_and_a_custom_function(paper, constraint, g):
    switched = paper.with_constraint(constraint)
    assert_allclose(switched.params, [b - g(b) for b in paper.params.to_numpy()], atol=1e-10)
    for other in (paper.model.fit(constraint, cov_type="robust"), paper.with_constraint(Custom(g))):
        assert_frame_equal(other.summary_frame(), switched.summary_frame(), atol=1e-6)
        assert_frame_equal(
            other.score_test("x", guard=False).table,
            switched.score_test("x", guard=False).table,
            atol=1e-5,
        )


def test_a_custom_gradient_is_used_in_tests(clean):
    def g(b):
        return np.log(np.exp(b).mean())

    given = clean.with_constraint(Custom(g, lambda b: np.exp(b) / np.exp(b).sum()))
    numerical = clean.with_constraint(Custom(g))
    assert_frame_equal(given.score_test("group").table, numerical.score_test("group").table)


@pytest.mark.parametrize(
    ("custom", "message"),
    [
        (Custom(np.sum), r"g\(b \+ a\) = g\(b\) \+ a"),
        (Custom(lambda b: np.nan), r"g\(b \+ a\)"),
        (Custom(lambda b: b), "one number"),
        (Custom(lambda b: b[99]), "array of 6"),
        (Custom(np.mean, np.ones_like), "gradient is wrong"),
        (Custom(np.mean, lambda b: np.eye(len(b))[0]), "gradient is wrong"),
        (Custom(np.mean, lambda b: 1.0), "shape"),
    ],
)
def test_custom_constraints_are_checked(clean, custom, message):
    with pytest.raises(InputError, match=message):
        clean.with_constraint(custom)


def test_a_constraint_for_each_term(sites):
    mixed = sites.with_constraint({"site": "mean", "x": Reference("t0")})
    mean, reference = sites.with_constraint("mean"), sites.with_constraint(Reference("t0"))
    assert_frame_equal(mixed.score_test("site").table, mean.score_test("site").table)
    assert_frame_equal(mixed.summary_frame("x"), reference.summary_frame("x"))
    assert mixed.constraints["Intercept"] == SmoothedMedian()
    assert "x, relative to the reference taxon 't0'" in mixed.summary().as_text()
    with pytest.raises(InputError, match="different constraints"):
        mixed.score_test("x - site[T.skin]")
    with pytest.raises(InputError, match="two constraints"):
        sites.with_constraint({"site": "mean", "site[T.skin]": Reference("t0")})


@pytest.mark.parametrize(
    "constraint", [Reference("t3"), Mean(["t3"]), SmoothedMedian(0.1, taxa=["t3"])]
)
def test_the_reference_is_zero_and_untested(clean, constraint):
    results = clean.with_constraint(constraint)
    for tests in (results.score_test("group"), results.wald_test("group")):
        row = tests.table.loc["t3"]
        assert (row["estimate"], row["se"], row["flag"]) == (0, 0, "reference")
        assert tests.table["qvalue"].isna().tolist() == [j == 3 for j in range(6)]
    assert results.score_conf_int("group", "t3").iloc[0].tolist() == [0, 0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: SmoothedMedian(0),
        lambda: SmoothedMedian(["t1"]),
        lambda: Mean([]),
        lambda: Reference(["t1", "t2"]),
        lambda: Custom("mean"),
    ],
)
def test_malformed_constraints(make):
    with pytest.raises(InputError):
        make()
