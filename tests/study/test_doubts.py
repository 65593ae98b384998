import os
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from emu_stats import DataWarning, EmuModel, InputError

from ..studies import fit, sparse_study


def model(counts, samples, formula="~ group", **options):
    return EmuModel.from_formula(formula, samples, counts=counts, **options)


@pytest.mark.parametrize(
    "change",
    [lambda Y: Y + 1, lambda Y: Y + 0.5, lambda Y: Y.replace(0, 1),
     lambda Y: (Y + 1).div((Y + 1).sum(axis=1), axis=0) * 1e6],
)  # fmt: skip
def test_a_pseudocount(change):
    counts, samples = sparse_study(n=12, J=40)
    with pytest.raises(InputError, match=r"pseudocount.*with their zeros"):
        model(change(counts), samples)
    assert "(pseudocount)" in str(
        model(change(counts), samples, accept="pseudocount").fit().summary()
    )


def test_blocks_that_share_no_taxon():
    counts, samples = sparse_study(n=24, J=30)
    samples["run"] = np.arange(24) % 3 == 0
    runs = pd.concat([counts[samples.run].add_suffix("a"), counts[~samples.run]]).fillna(0)
    runs = runs.loc[:, runs.any()]
    with pytest.raises(InputError, match="2 blocks that share no taxon"):
        model(runs, samples.assign(group=samples["run"] | (np.arange(24) == 1)))
    model(runs, samples)
    with pytest.raises(InputError, match="2 blocks"):
        model(runs, samples, "~ run")
    model(runs, samples, "~ group + run")


@pytest.mark.parametrize("evidence", ["order", "stems", "markers", "kingdoms"])
def test_two_markers_side_by_side(evidence):
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"group": np.arange(24) % 2})
    spread, marker = 0.8 * (evidence in ("order", "stems")), np.arange(55) >= 38
    depths = rng.lognormal(0, spread, (24, 2))[:, marker * 1]
    counts = pd.DataFrame(rng.poisson(rng.lognormal(4, 0.6, (24, 55)) * depths))
    names = {
        "order": ("otu", "otu"),
        "stems": ("bact", "fung"),
        "markers": ("16S_", "ITS_"),
        "kingdoms": ("k__Bacteria;g__G", "k__Fungi;g__G"),
    }[evidence]
    counts.columns = [f"{names[int(second)]}{j}" for j, second in enumerate(marker)]
    counts = counts if evidence == "order" else counts.sample(frac=1, axis=1, random_state=0)
    with pytest.raises(InputError, match="each marker's table alone"):
        model(counts, samples)


@pytest.mark.skipif("EMU_STATS_DATA" not in os.environ, reason="needs the real tables")
def test_no_real_table_looks_like_an_artefact():
    paths = sorted(Path(os.environ["EMU_STATS_DATA"]).glob("*/counts.csv"))
    assert paths
    for path in paths:
        counts = pd.read_csv(path, index_col=0)
        for rows in (counts, counts[:8], counts.sample(20, random_state=0)):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Dropped")
                model(rows, pd.DataFrame({"group": np.arange(len(rows)) % 2}, rows.index))


@pytest.mark.parametrize(
    ("name", "low", "high", "logged"),
    [("load", 6, 7.5, True), ("Ct", 14, 38, True), ("log10_load", 1, 4, True),
     ("load", 2, 30, False), ("load", 1e6, 2e6, False), ("count", 0.8, 1.3, False)],
)  # fmt: skip
def test_loads_that_are_logs_or_ct_values(clean, samples, name, low, high, logged):
    loads = pd.Series(np.linspace(low, high, 24), samples.index, name=name)
    with pytest.raises(InputError, match="logs or Ct") if logged else nullcontext():
        clean.shift_test("group", load=loads, intervals=False)


def test_text_among_loads_is_blamed_alone(clean, samples):
    loads = pd.Series(["<LOD", *["2,500,000"] * 23], samples.index)
    with pytest.raises(InputError, match="but is '<LOD' for the samples 's-00'"):
        clean.shift_test("group", load=loads)


def test_technical_replicates_are_never_to_be_renamed(counts, samples):
    advice = "sum their counts.*groups="
    with pytest.raises(InputError, match=advice):
        model(pd.concat([counts, counts]), samples)
    twice = [
        pd.concat([table.add_suffix(f"_rep{k}", axis=0) for k in (1, 2)])
        for table in (counts, samples)
    ]
    with pytest.raises(InputError, match=advice):
        model(twice[0], samples)
    with pytest.raises(InputError, match=advice):
        model(*twice)
    model(*twice, groups="cage")
    names = [f"{group}_rep{k}" for k, group in enumerate(samples["group"])]
    model(counts.set_axis(names), samples.set_axis(names))


@pytest.mark.parametrize("formula", ["~ arm", "~ C(arm)"])
@pytest.mark.parametrize(
    ("slip", "baseline"), [("contrl", True), ("cotnrol", False), ("treatd", False)]
)
def test_a_rare_level_one_slip_from_a_common_one(counts, samples, formula, slip, baseline):
    samples["arm"] = [slip, *np.resize(["control", "treated"], 23)]
    with pytest.raises(InputError, match=f"{slip!r} of 'arm' has 1 sample"):
        model(counts, samples, formula)
    model(counts, samples, formula, accept="spelling")


@pytest.mark.parametrize("levels", [("day10", "day1"), ("siteB", "siteA"), ("ER+ x", "ER- x")])
def test_levels_that_differ_on_purpose(counts, samples, levels):
    assert model(counts, samples.assign(arm=[levels[0], *[levels[1]] * 23]), "~ arm").exog.any()


def test_survival_is_not_supported(counts, samples):
    for formula in ("Surv(x, cage) ~ group", "~ Surv(x, cage)"):
        with pytest.raises(InputError, match=r"Surv\(\) is not supported"):
            model(counts, samples, formula)


@pytest.mark.parametrize("codes", [(1, 2), (0, 1, 2), (1, 2, 3)])
def test_numbers_that_look_like_codes(counts, samples, codes):
    samples["arm"] = np.resize(codes, 24)
    with pytest.warns(DataWarning, match=r"for each unit.*C\(arm\)"):
        fit(counts, samples, "~ arm").wald_test("arm")
    fit(counts, samples, "~ I(arm)").wald_test("arm")


@pytest.mark.parametrize(
    ("formula", "term"), [("~ dose", "dose"), ("~ x * group", "x:group"), ("~ x + I(x**2)", "x")]
)
def test_a_number_is_headed_by_its_unit(counts, samples, formula, term):
    tests = fit(counts, samples.assign(dose=np.resize([1, 4], 24)), formula).wald_test(term)
    assert "for each unit of" in str(tests.summary())
