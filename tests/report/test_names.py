import re

import pandas as pd
import pytest

from emu_stats import aggregate_taxa, load
from emu_stats.report.text import shorten

from ..studies import AWKWARD_NAMES, fit

CATALOGUED = [
    "unknown Clostridiales Family XIII. Incertae Sedis [meta_mOTU_v2_6192]",
    "unknown Clostridiales Family XIII. Incertae Sedis [meta_mOTU_v2_6193]",
    "Fusobacterium nucleatum s. animalis [ref_mOTU_v2_0776]",
    "Lachnospiraceae bacterium 3_1_57FAA_CT1 [ref_mOTU_v2_0887]",
    "Lachnospiraceae NK4A136 group bacterium (ASV_1021)",
    "[Ruminococcus] gnavus",
]


def test_shortened_names_stay_distinct():
    short = shorten({name: name for name in [*AWKWARD_NAMES, "a\nb", "a b"]}, 44)
    assert len(set(short.values())) == 12
    assert max(map(len, short.values())) <= 44


@pytest.mark.parametrize("brief", [False, True])
@pytest.mark.parametrize("width", range(34, 70, 3))
def test_an_id_is_whole_or_absent(width, brief):
    for name, short in shorten({name: name for name in CATALOGUED}, width, brief).items():
        assert len(short) <= width
        assert {w for w in short.replace("...", " ").split() if re.search(r"\d|_", w)} <= set(
            name.split()
        )


def test_a_taxonomy_leaves_readable_labels_alone(counts, samples, tmp_path):
    labels = [*CATALOGUED[:4], "4d5e8a0c1b2f3a4d5e8a0c1b2f3a", "OTU7"]
    genera = [None, None, "Fusobacterium", None, "Blautia", "Dorea"]
    taxonomy = pd.DataFrame({"order": "Eubacteriales", "genus": genera}, labels)
    fit(counts.set_axis(labels, axis=1), samples, taxonomy=taxonomy).save(tmp_path / "fit")
    tests = load(tmp_path / "fit").wald_test("group")
    tests.to_excel(tmp_path / "book.xlsx")
    rows = pd.read_excel(tmp_path / "book.xlsx", index_col=0).loc[labels]
    assert rows["name"].tolist() == [*labels[:4], "Blautia", "Dorea (OTU7)"]
    assert rows["lineage"]["OTU7"] == "Eubacteriales; Dorea"


def test_titles_and_methods_give_the_rank(counts, samples, tmp_path):
    genera = aggregate_taxa(
        counts, "genus", pd.DataFrame({"genus": list("AABCDE")}, counts.columns)
    )
    fit(genera.T, samples).save(tmp_path / "fit")
    tests = load(tmp_path / "fit").wald_test("group")
    assert "summed by genus" in tests.methods()
    assert "Wald tests, by genus" in tests.summary().as_text()
    assert "genus" not in fit(counts.rename_axis(columns="genus"), samples).wald_test("x").methods()
