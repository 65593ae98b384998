import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import Custom, DataWarning, InputError, Mean, Reference, SmoothedMedian, load

from ..studies import AWKWARD_NAMES, DATA, fit, reference_case, small_study


def rewrite(path, change, arrays=None):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | change)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | (arrays or {})).items():
            archive.writestr(name, content)


@pytest.fixture
def saved(clean, tmp_path):
    clean.save(tmp_path / "fit")
    return tmp_path / "fit"


@pytest.mark.parametrize("names", [AWKWARD_NAMES, list(range(10, 20))])
def test_a_loaded_fit_behaves_as_the_original(tmp_path, names):
    counts, samples = small_study(J=10)
    counts.columns = names
    samples.loc["s-03", "x"] = np.nan
    constraint = {
        "site": SmoothedMedian(0.3, names[:5]),
        "x": Reference(names[1]),
        "group": Mean(min_prevalence=0.8),
    }
    with pytest.warns(DataWarning):
        results = fit(counts, samples, "~ C(site, Sum) + group + x", constraint, groups="cage")
    results.save(tmp_path / "fit.any")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.any"]
    loaded = load(tmp_path / "fit.any")
    assert loaded.summary().as_csv() == results.summary().as_csv()
    assert loaded.constraints == results.constraints
    assert loaded.model.dropped_samples.to_dict() == {"s-03": "missing x"}
    for act in (
        lambda r: r.score_test("site", names[:2]).table,
        lambda r: r.with_constraint("mean").score_test_pairwise("site", names[0]).table,
        lambda r: r.fittedvalues,
        lambda r: r.model.fit().bse,
    ):
        assert_frame_equal(act(loaded), act(results))


def test_version_1_files_still_open():
    loaded, expected = load(DATA / "version_1.emu"), reference_case("clustered")[1]
    found = loaded.summary_frame().loc[expected.index]
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-4)
    statistic = loaded.score_test("group", "taxon_00").table["statistic"].item()
    assert_allclose(statistic, expected["score_stat"].iloc[0], rtol=1e-3)
    assert loaded.model.formula == "~ group + score"


def test_version_2_files_still_open():
    loaded, expected = load(DATA / "version_2.emu"), reference_case("clustered")[1]
    found = loaded.with_constraint(SmoothedMedian(gamma=0.1)).summary_frame().loc[expected.index]
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-4)
    assert loaded.constraints["score"] == Mean(min_prevalence=0.5)
    assert loaded.get_influence().dfbetas("group").index[0] == "cage A"
    tests = loaded.permutation_test("group")
    assert "Genus3 (taxon_03)" in tests.summary().as_text()
    assert "samples with fewer than 2 reads" in tests.methods()
    assert loaded.cov_type == "cluster"


def test_version_3_files_still_open():
    loaded = load(DATA / "version_3.emu")
    counts, samples = small_study()
    counts.iloc[3:, 4] = 0
    with pytest.warns(DataWarning, match="Dropped 1 taxon"):
        expected = fit(
            counts, samples, constraint=SmoothedMedian(gamma=0.1), groups="cage", min_prevalence=0.2
        )
    expected = expected.get_robustcov_results("HC3")
    assert loaded.cov_type == "HC3"
    assert_allclose(loaded.bse, expected.bse, rtol=1e-4)
    shares = [each.shift_test("group", load="equal").params for each in (loaded, expected)]
    assert_allclose(*shares, atol=1e-4)


def test_version_4_files_still_open():
    loaded, (counts, samples) = load(DATA / "version_4.emu"), small_study()
    shares = counts.div(counts.sum(axis=1), axis=0)
    expected = fit(
        shares,
        samples.rename(columns={"cage": "subject"}),
        "~ group + x + C(subject)",
        accept="spelling",
    )
    assert_frame_equal(loaded.summary_frame(), expected.summary_frame(), rtol=1e-4)
    assert loaded.model.groups.name == "subject"
    assert loaded.constraints["x"].gamma is None
    assert "(spelling)" in loaded.summary().as_text()
    assert set(loaded.shift_test("group", intervals=False).table["relative_to"]) == {"typical"}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_fit_keeps_its_width_and_is_never_overruled(version):
    constraints = load(DATA / f"version_{version}.emu").constraints.values()
    assert all(each.gamma is not None for each in constraints if isinstance(each, SmoothedMedian))


def test_the_stored_formula_is_never_evaluated(saved, samples, clean, tmp_path):
    rewrite(saved, {"formula": f"~ open({str(tmp_path / 'ran')!r}, 'w')"})
    loaded = load(saved)
    loaded.score_test("group").summary()
    with pytest.raises(InputError, match="design matrix with the columns 'Intercept'"):
        loaded.predict(samples)
    design = pd.DataFrame(clean.model.exog, samples.index, clean.model.exog_names)
    assert_frame_equal(loaded.predict(design), clean.predict(samples))
    assert not (tmp_path / "ran").exists()


def test_a_custom_constraint_keeps_its_summaries_but_not_its_function(clean, tmp_path):
    results = clean.with_constraint(Custom(np.mean))
    with pytest.warns(DataWarning, match="cannot be stored"):
        results.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert loaded.summary().as_text() == results.summary().as_text()
    for act in (lambda: loaded.score_test("group"), lambda: loaded.wald_test("2 * x")):
        with pytest.raises(InputError, match=r"with_constraint\(Custom"):
            act()
    again = loaded.with_constraint(Custom(np.mean))
    assert_frame_equal(again.score_test("x").table, results.score_test("x").table)


def test_damaged_and_foreign_files(saved):
    content, array, objects = saved.read_bytes(), io.BytesIO(), io.BytesIO()
    np.savez(array, x=np.ones(3))
    np.save(objects, np.full((24, 6), None))
    rewrite(saved, {}, {"counts.npy": objects.getvalue()})
    flipped = content[:1500] + bytes(20) + content[1520:]
    for bad in (saved.read_bytes(), b"", content[:-40], flipped, b"a,b\n1,2\n", array.getvalue()):
        saved.write_bytes(bad)
        with pytest.raises(InputError, match="not a fit saved by emu_stats, or it is truncated"):
            load(saved)


def test_a_newer_file(saved):
    rewrite(saved, {"version": 5})
    with pytest.raises(InputError, match=r"version 5, from a newer release.*Upgrade"):
        load(saved)


def test_a_failed_save_leaves_the_old_file(saved, sites, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        sites.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
