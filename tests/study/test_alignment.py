import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, EmuModel, InputError

from ..studies import fit

NUMBERS = list(range(1, 25))


def numbered(frame):
    return frame.reset_index(drop=True)


SAME_STUDY = {
    "another order": lambda c, s: (c[::-1], s),
    "taxa in rows": lambda c, s: (c[::-1].T, s),
    "numbered taxa in rows": lambda c, s: (numbered(c[::-1].T), s),
    "stray spaces": lambda c, s: (c.rename(index=" {} ".format)[::-1], s),
    "integers and text": lambda c, s: (c.set_axis(map(str, NUMBERS))[::-1], s.set_axis(NUMBERS)),
    "floats and text": lambda c, s: (
        c.set_axis(np.array(NUMBERS, float))[::-1],
        s.set_axis(map(str, NUMBERS)),
    ),
    "lost zeros": lambda c, s: (
        c.set_axis(map("{:03}".format, NUMBERS))[::-1],
        s.set_axis(NUMBERS),
    ),
    "no labels": lambda c, s: (numbered(c), numbered(s)),
    "labels on one side": lambda c, s: (c, numbered(s)),
    "shuffled row numbers": lambda c, s: (numbered(c)[::-1], numbered(s)),
    "IDs in a column of the covariates": lambda c, s: (c[::-1], s.reset_index()),
    "IDs in a column of both": lambda c, s: (c[::-1].reset_index(), s.reset_index()),
    "IDs in a column, covariates sorted": lambda c, s: (c, s.reset_index().sort_values("x")),
    "numeric IDs in a column of both": lambda c, s: (
        c.set_axis(NUMBERS).rename_axis("sample_id")[::-1].reset_index(),
        s.set_axis(NUMBERS).rename_axis("sample_id").reset_index(),
    ),
    "taxa in a column": lambda c, s: (c[::-1].T.reset_index(), s),
}


@pytest.mark.parametrize("form", SAME_STUDY)
def test_samples_are_matched(counts, samples, clean, form):
    assert_allclose(fit(*SAME_STUDY[form](counts, samples)).params, clean.params, atol=1e-7)


def test_arrays_follow_the_rows_even_when_those_carry_shuffled_numbers(counts, samples):
    expected = fit(counts, samples, groups="cage").bse
    samples = numbered(samples).sort_values("x")
    counts = numbered(counts).loc[samples.index]
    cages, z = samples["cage"].tolist(), samples["x"].to_numpy()
    design = np.column_stack([np.ones(24), samples["group"] == "b", z])
    for model in (
        EmuModel.from_formula(
            "~ group + z", samples, counts=counts.to_numpy(), groups=cages, accept="row_order"
        ),
        EmuModel.from_formula(
            "~ group + x", samples.to_dict("list"), counts=counts, groups=cages, accept="row_order"
        ),
        EmuModel(counts, design, cages, accept="row_order"),
    ):
        assert_allclose(model.fit().bse, expected, atol=1e-7)
    with pytest.raises(InputError, match="20 samples in the covariates and 24"):
        fit(counts.to_numpy(), samples[:20])


def test_a_labelled_design_is_matched_too(counts, samples, clean):
    design = patsy.dmatrix("group + x", samples, return_type="dataframe")
    assert_allclose(EmuModel(counts[::-1], design).fit().params, clean.params)


def test_extra_samples_on_either_side(counts, samples):
    with pytest.warns(DataWarning) as caught:
        results = fit(counts[1:], samples[:-1])
    assert len(caught) == 2
    reasons = {"s-00": "not in the counts", "s-23": "not in the covariates"}
    assert results.model.dropped_samples.to_dict() == reasons
    assert_allclose(results.params, fit(counts[1:-1], samples[1:-1]).params)


REFUSED = {
    "'s-00'.*against 'u0'": lambda c, s: (c.set_axis([f"u{i}" for i in range(24)]), s),
    "R has renamed": lambda c, s: (c.rename(index=lambda x: x.replace("-", ".")), s),
    "'s.03'.*R has renamed": lambda c, s: (c.rename(index={"s-03": "s.03"}), s),
    "'s.00'.*R has renamed": lambda c, s: (c.rename(index=lambda x: x.replace("-", ".")).T, s),
    "'X1'.*R has renamed": lambda c, s: (
        c.set_axis(map("X{}".format, NUMBERS)),
        s.set_axis(NUMBERS),
    ),
    "'S-00'.*lower case": lambda c, s: (c, s.rename(index=str.upper).reset_index()),
    "upper and lower case": lambda c, s: (c.rename(index=str.upper), s),
    "Duplicate sample labels in the counts: 's-00'": lambda c, s: (c.rename({"s-01": "s-00 "}), s),
    "Duplicate sample labels in the covariates": lambda c, s: (c, s.rename({"s-01": "s-00"})),
    "24 samples in the covariates and 23": lambda c, s: (c.to_numpy()[1:], s),
    "transpose": lambda c, s: (c.to_numpy().T, s),
    "unclear which are the taxa": lambda c, s: ((c @ c.T), s),
}


@pytest.mark.parametrize("message", REFUSED)
def test_doubtful_matches_are_refused(counts, samples, message):
    with pytest.raises(InputError, match=message):
        fit(*REFUSED[message](counts, samples))


def test_clusters_follow_their_samples(counts, samples):
    expected = fit(counts, samples, groups="cage").bse
    for groups in (samples["cage"].sample(frac=1, random_state=0), samples["cage"].tolist()):
        assert_allclose(fit(counts[::-1], samples, groups=groups).bse, expected)
    with pytest.raises(InputError, match="24 samples in the covariates and 3 in groups"):
        fit(counts, samples, groups=[1, 2, 3])
    with pytest.raises(InputError, match="only one cluster"):
        fit(counts, samples, groups=[1] * 24)


@pytest.mark.parametrize("taxa_in_rows", [False, True])
@pytest.mark.parametrize("spelling", ["{}_profile", "{}.bam Read Count", "run7_{}"])
def test_a_common_affix_is_shown_with_a_fix_that_works(
    spelling, taxa_in_rows, counts, samples, clean
):
    counts = counts.rename(index=spelling.format)
    scope = {"counts": counts.T if taxa_in_rows else counts}
    with pytest.raises(InputError, match=spelling.strip("{}")) as caught:
        fit(scope["counts"], samples)
    exec(str(caught.value).partition("Remove it: ")[2], scope)
    np.testing.assert_allclose(fit(scope["counts"], samples).params, clean.params)


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        (NUMBERS, NUMBERS),
        (np.array(NUMBERS, float), NUMBERS),
        ([f"{k}-a" for k in NUMBERS], [f"X{k}.a" for k in NUMBERS]),
        ([f"a{max(k, 2)}" for k in NUMBERS], [f"a{k}" for k in NUMBERS]),
    ],
    ids=["integers", "floats", "renamed by R", "one repeated"],
)
def test_a_column_of_ids_is_never_passed_over_for_position(ids, labels, counts, samples):
    with pytest.raises(InputError, match=r"'tube' looks like them.*set_index"):
        fit(counts.set_axis(labels)[::-1], numbered(samples).assign(tube=ids))


def test_ids_among_the_counts_are_found_in_any_column(counts, samples, clean):
    table = numbered(counts.assign(SampleID=NUMBERS)[::-1])
    assert_allclose(fit(table, samples.set_axis(NUMBERS)).params, clean.params)


def test_a_labelled_variable_follows_the_covariates_column_of_ids(counts, samples, clean):
    dose = samples["x"][::-1]  # noqa: F841
    data = samples.drop(columns="x").reset_index(names="sample")
    model = EmuModel.from_formula("~ group + dose", data, counts=counts)
    assert_allclose(model.fit().params, clean.params)


def test_numbers_out_of_order_against_no_labels_are_refused(counts, samples):
    with pytest.raises(InputError, match=r"out of order.*row_order"):
        fit(counts.set_axis(sorted(map(str, NUMBERS))), numbered(samples))
