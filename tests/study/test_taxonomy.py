import zipfile

import numpy as np
import pandas as pd
import pytest

from emu_stats import DataWarning, InputError, aggregate_taxa, load, read_counts, read_taxonomy

from ..studies import fit

FILES = {
    "QIIME 2": "Feature ID\tTaxon\tConfidence\n#q2:types\tcategorical\tnumeric\n"
    "a\td__B; p__P; c__C; o__O; f__F; g__G\t0.9\nb\td__B; p__P; c__C; o__O; f__F\t0.8\n",
    "Greengenes": "a\tk__B; p__P; c__C; o__O; f__F; g__G; s__\n"
    "b\tk__B; p__P; c__C; o__O; f__F; g__; s__\n",
    "old SILVA": "Feature ID\tTaxon\na\tD_0__B;D_1__P;D_2__C;D_3__O;D_4__F;D_5__G\n"
    "b\tD_0__B;D_1__P;D_2__C;D_3__O;D_4__F\n",
    "SILVA": "id\ttaxonomy\na\tB;P;C;O;F;G;\nb\tB;P;C;O;F;\n",
    "GTDB": "user_genome\tclassification\tani\na\td__B;p__P;c__C;o__O;f__F;g__G;s__\t97\n"
    "b\td__B;p__P;c__C;o__O;f__F;g__;s__\t80\n",
    "MetaPhlAn": "id\tlineage\na\tk__B|p__P|c__C|o__O|f__F|g__G\nb\tk__B|p__P|c__C|o__O|f__F\n",
    "mothur": "OTU\tSize\tTaxonomy\na\t9\tB(100);P(100);C(99);O(99);F(90);G(81);\n"
    "b\t3\tB(100);P(100);C(99);O(99);F(90);F_unclassified(90);\n",
    "DADA2": '"","Kingdom","Phylum","Class","Order","Family","Genus"\n'
    '"a","B","P","C","O","F","G"\n"b","B","P","C","O","F",NA\n',
}  # fmt: skip


@pytest.mark.filterwarnings("ignore:The lineages have no prefixes")
@pytest.mark.parametrize("style", [*FILES, "qza"])
def test_each_style_gives_the_same_ranks(style, tmp_path):
    if style == "qza":
        with zipfile.ZipFile(tmp_path / "file", "w") as archive:
            archive.writestr("uuid/data/taxonomy.tsv", FILES["QIIME 2"])
    else:
        (tmp_path / "file").write_text(FILES[style])
    found = read_taxonomy(tmp_path / "file")[["phylum", "family", "genus"]].fillna("-")
    assert found.T.to_dict("list") == {"a": ["P", "F", "G"], "b": ["P", "F", "-"]}


LINEAGES = pd.Series(
    ["f__A; g__uncultured", "f__B; g__uncultured", "f__A; g__One; s__x", "f__A; g__One; s__y",
     "f__A; g__", "f__B; g__One"],
    [f"t{j}" for j in range(6)],
).radd("d__Bacteria; ")  # fmt: skip


def test_aggregation_loses_no_read_and_merges_no_namesakes(counts, tmp_path):
    counts.T.assign(taxonomy=LINEAGES).to_csv(tmp_path / "table.csv")
    expected = {
        "uncultured (A)": counts.t0, "uncultured (B)": counts.t1, "One (A)": counts.t2 + counts.t3,
        "unclassified A": counts.t4, "One (B)": counts.t5,
    }  # fmt: skip
    for found in (
        aggregate_taxa(counts, "genus", LINEAGES),
        aggregate_taxa(counts.T, "Genus", LINEAGES.to_dict()),
        aggregate_taxa(counts.rename(columns=LINEAGES).T, "genus"),
        aggregate_taxa(read_counts(tmp_path / "table.csv"), "genus"),
    ):
        assert found.to_dict() == pd.DataFrame(expected).to_dict()
        assert found.index.name == "sample"
    assert aggregate_taxa(found, "family")["B"].tolist() == (counts.t1 + counts.t5).tolist()


def test_unnamed_and_unknown_taxa(counts):
    with pytest.warns(DataWarning, match="Dropped 1 taxon without a genus"):
        assert "unclassified A" not in aggregate_taxa(counts, "genus", LINEAGES, unnamed="drop")
    with pytest.warns(DataWarning, match="lacks 1 taxon"):
        found = aggregate_taxa(counts, "genus", LINEAGES[1:])
    assert found["unclassified"].tolist() == counts["t0"].tolist()
    with pytest.raises(InputError, match="no rank 'order'"):
        aggregate_taxa(counts, "order", LINEAGES)


def test_short_names_show_and_survive_saving_and_labels_stay(counts, samples, tmp_path):
    hashes = [f"{j}" * 32 for j in range(6)]
    taxonomy = LINEAGES.replace({LINEAGES["t3"]: LINEAGES["t2"]}).set_axis(hashes)
    fit(counts.set_axis(hashes, axis=1), samples, taxonomy=taxonomy).save(tmp_path / "fit")
    tests = load(tmp_path / "fit").wald_test("group")
    assert list(tests.table.index) == hashes
    for name in ("uncultured (A)", "One x (2222222)", "One x (3333333)", "unclassified A"):
        assert name in tests.summary().as_text()
        assert f"abundance of {name} is" in tests.describe(name)
    assert hashes[0] not in tests.summary().as_text() + tests.summary().as_latex()
    assert hashes[0] in tests.summary().as_csv()
    assert "d__" not in repr(fit(counts.rename(columns=LINEAGES), samples).wald_test("group"))


def test_filters_equal_filtering_by_hand_and_are_reported(counts, samples):
    counts.loc[counts.index[3:], "t4"] = 0
    deep = counts[counts.sum(axis=1) >= 60]
    with pytest.warns(DataWarning, match="Dropped"):
        results = fit(counts, samples, min_prevalence=0.2, min_depth=60)
    expected = fit(deep.drop(columns="t4"), samples.loc[deep.index])
    np.testing.assert_allclose(results.params, expected.params)
    assert results.model.dropped_taxa.to_dict() == {"t4": "seen in under 20% of samples"}
    assert set(results.model.dropped_samples.index) == set(counts.index) - set(deep.index) != set()
    assert "(fewer than 60 reads)" in results.summary().as_csv()
