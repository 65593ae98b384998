"""Each tool's layout gives the counts that were written into it, and nothing else."""

import warnings

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, InputError, read_counts, read_samples

from ..studies import DATA

FOLDER = DATA / "layouts"
COUNTS = pd.read_csv(FOLDER / "counts.csv", index_col=0).rename_axis(None)
SAMPLES = pd.read_csv(FOLDER / "samples.csv", index_col=0)


def tsv(*rows):
    return "".join(row.replace(", ", "\t") + "\n" for row in rows)


def read(path, warning=None, reader=read_counts, **options):
    with pytest.warns(DataWarning, match=warning) if warning else warnings.catch_warnings():
        return reader(path, **options)


@pytest.mark.parametrize(
    ("name", "warning", "options"),
    [
        ("mothur.shared", None, {}),
        ("mothur_edited.tsv", None, {}),
        ("barplot_level.csv", "'group', 'age'", {}),
        ("humann_plain.tsv", None, {}),
        ("humann_stratified.tsv", "Kept the totals", {}),
        ("gtdb_ranks.tsv", None, {"rank": "species"}),
        ("thousands_points.tsv", None, {"decimal": ","}),
        ("featurecounts.txt", None, {}),
        ("bracken_combined.tsv", None, {}),
    ],
)
def test_each_layout_gives_the_clean_counts(name, warning, options):
    found = read(FOLDER / name, warning, **options)
    assert list(found.index) == list(COUNTS.index)
    assert [label[-6:] for label in found.columns] == list(COUNTS.columns)
    assert (found.to_numpy() == COUNTS.to_numpy()).all()


@pytest.mark.parametrize(
    ("name", "warning"), [("hash_header_samples.tsv", None), ("samples_in_columns.tsv", "columns")]
)
def test_each_layout_gives_the_clean_covariates(name, warning):
    found = read(FOLDER / name, warning, read_samples)
    assert_frame_equal(found, SAMPLES, check_names=False, check_dtype=False)


@pytest.mark.parametrize(
    ("name", "reader", "message"),
    [
        ("gtdb_ranks.tsv", read_counts, "more than once.*rank="),
        ("thousands_points.tsv", read_counts, "ambiguous.*decimal="),
        ("unclosed_quote.csv", read_samples, "Line 6 has an unclosed quote"),
    ],
)
def test_ambiguous_files_are_refused(name, reader, message):
    with pytest.raises(InputError, match=message):
        reader(FOLDER / name)


def test_insdc_terms_are_missing_only_where_declared(file):
    found = read_samples(FOLDER / "q2_missing.tsv")
    assert list(found.index[found.isna().any(axis=1)]) == ["S03", "S08"]
    undeclared = read_samples(file(tsv("id, site", "a, not collected", "b, gut")))
    assert undeclared["site"].tolist() == ["not collected", "gut"]


def test_qiime_metadata_may_have_comments_and_short_rows(file):
    text = tsv(
        "# made in 2020, by hand", "sample-id, site, age", "#q2:types, categorical",
        "a, 1, 30", "#b, 2, 31", "c, 2", "# the end", "d, 1, 33",
    )  # fmt: skip
    found = read(file(text), "Line 5.*comment", read_samples)
    assert found["site"].to_dict() == {"a": "1", "c": "2", "d": "1"}
    assert found["age"].dropna().to_dict() == {"a": 30, "d": 33}


WANTED = {"A": {"x": 1, "y": 3}, "B": {"x": 2, "y": 4}}
SMALL = {
    "mothur's count table": (
        tsv("Representative_Sequence, total, A, B", "x, 3, 1, 2", "y, 7, 3, 4"), None, {},
    ),
    "mothur's labels": (
        tsv("label, Group, numOtus, x, y, z", "0.01, A, 3, 1, 1, 2", "0.01, B, 3, 2, 2, 2",
            "0.03, A, 2, 1, 3", "0.03, B, 2, 2, 4"),
        None, {"label": "0.03"},
    ),
    "CoverM": (
        tsv("Genome, A Relative Abundance (%), A Read Count, A Length, "
            "B Relative Abundance (%), B Read Count, B Length",
            "unmapped, 50, NA, NA, 40, NA, NA", "x, 12.5, 1, 900, 20, 2, 900",
            "y, 37.5, 3, 800, 40, 4, 800"),
        "only 'Read Count'", {},
    ),
    "MetaBAT": (
        tsv("contigName, contigLen, totalAvgDepth, A, A-var, B, B-var",
            "x, 900, 3, 1, 0.5, 2, 0.5", "y, 800, 7, 3, 0.2, 4, 0.1"),
        "not a number of reads", {},
    ),
    "combined Kraken reports": (
        tsv("#Number of Samples: 2",
            "#perc, tot_all, tot_lvl, A_all, A_lvl, B_all, B_lvl, lvl_type, taxid, name",
            "100.0, 10, 0, 4, 0, 6, 0, G, 1, both", "30.0, 3, 3, 1, 1, 2, 2, S, 2, x",
            "70.0, 7, 7, 3, 3, 4, 4, S, 3, y"),
        None, {"rank": "species"},
    ),
    "STAMP": (
        tsv("Level_1, Level_2, A, B", "top, x, 1, 2", "top, y, 3, 4"), None, {},
    ),
    "lengths beside counts": (
        tsv("feature, length, A, B, taxid", "x, 900, 1, 2, 562", "y, 800, 3, 4, 817"),
        "'length', 'taxid'", {},
    ),
    "HTSeq": (
        tsv("feature, A, B", "x, 1, 2", "y, 3, 4", "__no_feature, 90, 80"), "HTSeq", {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("tool", SMALL)
def test_numbers_that_are_not_counts_are_left_out(tool, file):
    text, warning, options = SMALL[tool]
    assert read(file(text), warning, **options).to_dict("index") == WANTED


def test_several_mothur_labels_need_a_choice(file):
    with pytest.raises(InputError, match=r"'0.01', '0.03'.*label="):
        read_counts(file(SMALL["mothur's labels"][0]))


def test_a_pcl_file_gives_both_its_counts_and_its_covariates(file):
    path = file(
        tsv("sample, A, B, C, D", "site, gut, gut, skin, skin", "age, 30, 40, 50, 60",
            "k__B|s__x, 1, 2, 0, 5", "k__B|s__y, 3, 4, 6, 0")
    )  # fmt: skip
    counts = read(path, "'site', 'age' describe the samples")
    assert counts.to_numpy().tolist() == [[1, 3], [2, 4], [0, 6], [5, 0]]
    assert read(path, "columns", read_samples).loc["C"].to_dict() == {"site": "skin", "age": 50}


@pytest.mark.parametrize("separator", ["|", ";", "; ", "/", " > ", ":"])
def test_nested_rows_are_noticed_whatever_the_separator(separator, file):
    rows = ["g__A\t4\t6", "g__A+s__x\t1\t2", "g__A+s__y\t3\t4", "g__B\t1\t1", "g__B+s__z\t1\t1"]
    path = file("taxon\tA\tB\n" + "\n".join(rows).replace("+", separator))
    with pytest.raises(InputError, match="more than once"):
        read_counts(path)
    assert read_counts(path, rank="species").to_numpy().tolist() == [[1, 3, 1], [2, 4, 1]]


def test_kraken_mpa_keeps_species_that_have_no_kingdom(file):
    text = tsv(
        "#Classification, A, B", "d__Bacteria, 1, 2", "d__Bacteria|s__x, 1, 2",
        "d__Eukaryota, 3, 4", "d__Eukaryota|k__Fungi, 3, 4", "d__Eukaryota|k__Fungi|s__y, 3, 4",
    )  # fmt: skip
    assert read_counts(file(text), rank="species").to_numpy().tolist() == [[1, 3], [2, 4]]


def test_bins_that_also_list_a_parent_are_not_nested(file):
    text = tsv("taxon, A, B", "f__F, 1, 9", "f__F;g__G, 5, 2", "f__F;g__G;s__x, 7, 0")
    assert read_counts(file(text)).to_numpy().sum() == 24


@pytest.mark.parametrize(
    ("name", "cut"),
    [("bracken_combined.tsv", "taxonomy_lvl"), ("bracken_combined.tsv", "taxonomy_id"),
     ("featurecounts.txt", "Chr")],
)  # fmt: skip
def test_a_layout_is_still_known_after_an_edit(name, cut, file):
    table = pd.read_csv(FOLDER / name, sep="\t", comment="#").drop(columns=cut)
    found = read_counts(file(table.rename(columns=str.upper).to_csv(index=False)))
    assert (found.to_numpy() == COUNTS.to_numpy()).all()


@pytest.mark.parametrize("header", ["index,k__A;p__x,k__A;__,age,site", "id,k__A,k__B,age,site"])
def test_numeric_metadata_after_lineages_is_no_taxon(header, file):
    found = read(file(f"{header}\na,1,2,30,gut\nb,3,4,40,skin\n"), "'age', 'site'")
    assert found.to_numpy().tolist() == [[1, 2], [3, 4]]
