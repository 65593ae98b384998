"""Long tables, lineages, covariates beside counts, IDs and coverage, in awkward layouts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from emu_stats import EmuModel, InputError, aggregate_taxa, read_counts, read_samples
from emu_stats.io.formats.r_objects import _on_the_clock

from ..studies import fit, quietly


def read(path, reader=read_counts, **options):
    with quietly() as warnings:
        table = reader(path, **options)
    return table, " ".join(warnings)


@pytest.fixture
def long(counts):
    return counts.rename_axis("Sample").reset_index().melt("Sample", var_name="OTU", value_name="n")


@pytest.mark.parametrize("order", [["OTU", "Sample", "n"], ["n", "OTU", "Sample"]])
@pytest.mark.parametrize("numbered", [False, True])
def test_ids_in_a_long_table_stay_text(file, long, counts, order, numbered):
    ids = {label: f"10317.{k:04d}" for k, label in enumerate(counts.index, 1)}
    table = long.assign(Sample=long["Sample"].map(ids))[order]
    found = read(file(table.to_csv(index=numbered)))[0]
    assert list(found.index) == list(ids.values())
    assert_array_equal(found, counts)


def test_what_is_constant_within_a_sample_is_never_the_counts(file, long, counts):
    long["reads"] = long.groupby("Sample")["n"].transform("sum")
    long["bmi"] = np.where(long["Sample"] == "s-00", np.nan, 22.5)
    table = long.rename(columns={"n": "hits"})
    assert_array_equal(read(file(table.to_csv(index=False, na_rep="NA")))[0], counts)
    with quietly():
        assert_array_equal(aggregate_taxa(table, "genus", {k: f"g__{k}" for k in counts}), counts)
    with pytest.raises(InputError, match="has no counts"):
        read_counts(file(table.drop(columns="hits").to_csv(index=False)))
    with pytest.raises(InputError, match="could be any of 'hits', 'score'"):
        read_counts(file(table.assign(score=table["hits"] / 2).to_csv(index=False)))


def test_sylphs_profile_of_many_samples(file, long, counts):
    table = long.set_axis(["Sample_file", "Genome_file", "Sequence_abundance"], axis=1)
    table.insert(2, "Taxonomic_abundance", table["Sequence_abundance"] / 7)
    table["ANI_5-95_percentile"] = np.where(table.index % 2, "NA-NA", "97.1-98.2")
    assert_array_equal(read(file(table.to_csv(sep="\t", index=False)))[0], counts)


STYLES = {
    "semicolons": "; ".join,
    "below a root": lambda parts: "; ".join(["Root", *parts]),
    "bars": "|".join,
    "a Python list": str,
    "a JSON list": lambda parts: str(parts).replace("'", '"'),
    "an R vector": lambda parts: "c(" + str(parts)[1:-1].replace("'", '"') + ")",
}


@pytest.mark.parametrize("layout", ["labels", "column", "long"])
@pytest.mark.parametrize("style", STYLES)
def test_reading_at_a_rank_is_summing_to_it(file, style, layout):
    rng = np.random.default_rng([len(style), len(layout)])
    paths = [
        ["k__K", f"f__F{f}", f"g__G{f}{g}", f"s__S{f}{g}{s}"] for f, g, s in np.ndindex(3, 2, 2)
    ]
    # Some reads were classified only as far as a family or a genus.
    paths += [paths[0][:2], paths[0][:3], paths[4][:2]]
    lineages = [STYLES[style](each) for each in paths]
    table = pd.DataFrame(rng.integers(1, 500, (15, 5)), lineages, list("abcde")).rename_axis(
        "taxonomy"
    )
    written = {
        "labels": table,
        "column": table.assign(taxonomy=lineages).set_axis([f"x{k}" for k in range(15)]),
        "long": table.reset_index().melt("taxonomy", var_name="sample").set_index("sample"),
    }
    path = file(written[layout].to_csv(sep="\t"))
    for rank in ("family", "genus", "species"):
        summed = aggregate_taxa(read(path)[0], rank)
        assert_frame_equal(read(path, rank=rank)[0], summed)
    expected = table.groupby(np.array([each[1][3:] for each in paths])).sum().T
    assert_array_equal(read(path, rank="family")[0][list(expected)], expected)


def test_clades_whose_estimates_only_nearly_add_up_are_not_summed(file):
    rows = ["k__K\t97\t195", "k__K|g__A\t58\t99", "k__K|g__A|s__a\t60\t100"]
    rows += ["k__K|g__B\t41\t98", "k__K|g__B|s__b\t40\t100"]
    found = read(file("\n".join(["clade_name\tx\ty", *rows])), rank="genus")[0]
    assert_array_equal(found, [[58, 41], [99, 98]])


@pytest.mark.parametrize(
    "features",
    [
        ["Bacteria.A", "Bacteria.B", "Bacteria.C"],
        ["Unassigned", "Bacteria|F|A", "Bacteria|F|B"],
        ["Dorea", "Blautia", "Alistipes"],
    ],
)
@pytest.mark.parametrize("above", [[], ["id"], ["CRP", "subject_id"]])
def test_lefses_input(file, features, above):
    known = {"CRP": range(8), "id": "stuvwxyz", "subject_id": "stuvwxyz"}
    Y = np.arange(24).reshape(3, 8) ** 2 % 37
    rows = [["class", *["hi"] * 4, *["lo"] * 4], *([k, *known[k]] for k in above)]
    rows += [[name, *row] for name, row in zip(features, Y, strict=True)]
    path = file("\n".join("\t".join(map(str, row)) for row in rows))
    counts, samples = read(path)[0], read(path, read_samples)[0]
    assert list(counts) == features
    assert_array_equal(counts.T, Y)
    assert list(samples) == ["class", *above[:-1]]
    assert samples.index.equals(counts.index)


@pytest.mark.parametrize("names", [{}, {f"t{j}": f"Genus{k}" for j, k in enumerate("abcdef")}])
@pytest.mark.parametrize("place", ["before", "after"])
def test_a_number_among_the_covariates_is_set_aside(file, counts, samples, names, place):
    parts = [samples[["group"]], samples[["cage"]].set_axis(["litres"], axis=1) + 1]
    taxa = counts.rename(columns=names)
    sheet = pd.concat([*parts, taxa] if place == "before" else [taxa, *parts[::-1]], axis=1)
    path = file(sheet.to_csv())
    for data in (path, samples):
        with quietly() as warnings:
            model = EmuModel.from_formula("~ group", data, counts=path)
        assert any("a covariate, by its name or place): 'litres'" in each for each in warnings)
        assert model.endog_names == list(taxa)
    assert fit(taxa, sheet, "~ group").converged


def test_ids_that_differ_by_a_prefix_and_a_suffix(counts, samples):
    with pytest.raises(InputError, match=r"the prefix 'out/' and the suffix '_kaiju\.out'"):
        fit(counts.rename(index="out/{}_kaiju.out".format), samples)


def test_another_column_that_matches_is_named(counts, samples):
    runs = [f"SRR{k}" for k in range(24)]
    for table in (counts.set_axis(runs), counts.set_axis(runs).T):
        with pytest.raises(InputError, match="their column 'Run' matches"):
            fit(table, samples.assign(Run=runs))


def test_qiimes_directive_keeps_a_level_called_na(file):
    path = file("sample-id\tregion\tother\n#q2:missing\tno-missing\t\ns0\tNA\tNA\ns1\tEU\tEU\n")
    assert read_samples(path).isna().sum().to_dict() == {"region": 0, "other": 1}


def test_a_row_of_units_is_left_out_and_a_nameless_sample_is_not(file):
    samples, said = read(file("id,group,mass\n,,kg\na,x,1.5\nb,y,2\n"), read_samples)
    assert samples["mass"].tolist() == [1.5, 2]
    assert "row of units" in said
    with pytest.raises(InputError, match="Line 2 has no sample ID"):
        read_samples(file("id,group,mass\n,x,3\na,x,1.5\nb,y,2\n"))


@pytest.mark.parametrize(
    ("zone", "hour"), [("UTC+8", 4), ("GMT-3", 15), ("<+03>-3", 15), ("Asia/Tokyo", 21)]
)
def test_time_zones_count_as_in_r(zone, hour):
    assert _on_the_clock("t", pd.DatetimeIndex(["2020-06-01 12:00"]), zone).hour[0] == hour


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("measure", "per_read", "has_lengths"),
    [("Reads per base", 1, True), ("Mean", 150, True), ("Mean", 150, False)],
)
def test_coverage_becomes_reads_or_says_how(
    file, long, counts, measure, per_read, has_lengths, sparse
):
    lengths = long["OTU"].str[1].astype(int) * 1e6 + 1e6
    table = long[["Sample"]].assign(Genome=long["OTU"], **{measure: long["n"] * per_read / lengths})
    if has_lengths:
        table["Length"] = lengths.astype(int)
    if not sparse:
        table = table.pivot(index="Genome", columns="Sample")
        table = table.set_axis([f"{s} {m}" for m, s in table], axis=1).reset_index()
    found, said = read(file(table.to_csv(sep="\t", index=False)))
    if has_lengths:
        assert_allclose(found, counts)
    else:
        assert "--methods count" in said
