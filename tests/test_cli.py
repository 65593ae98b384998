import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats import Reference
from emu_stats.cli import main

from .studies import fit


@pytest.fixture
def command(counts, samples, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts.rename(columns={"t0": "=SUM(A1)"}).T.to_csv("counts.tsv", sep="\t")
    samples.to_csv("samples.csv")
    return ["counts.tsv", "samples.csv", "--formula", "~ group + x", "--test", "group"]


def test_the_table_matches_the_library(command, counts, samples, capsys):
    options = ["--groups", "cage", "--reference", "t3", "--depth", "5e3", "--jobs", "1"]
    assert main([*command, *options, "--output", "out.tsv"]) == 0
    assert "Robust score tests" in capsys.readouterr().out
    table = pd.read_csv("out.tsv", sep="\t")
    results = fit(counts, samples, constraint=Reference("t3"), groups="cage", depth=5000)
    expected = results.score_test("group").table
    assert list(table) == ["taxon", *expected]
    assert table["taxon"][0] == "'=SUM(A1)"
    assert_allclose(table[["estimate", "pvalue"]], expected[["estimate", "pvalue"]])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--test", "grop"], "nearest names are 'group'"),
        (["--formula", "~ group +"], "cannot be used"),
        (["--formula", "~ np.nope(x)"], "cannot be used"),
        (["--formula", "~ x + (1|cage)"], "--groups 'cage'"),
        (["--constraint", "median"], "'smoothed_median', 'mean'"),
        (["--depth", "reads"], "Unknown column for depth"),
        (["--at", "x"], "VARIABLE=VALUE"),
        (["--at", "x=1"], "does not interact"),
        (["--aggregate", "genus"], "--taxonomy FILE"),
        (["--min-prevalence", "5"], "share from 0 to 1"),
        (["--report", "out.tsv"], "same file"),
        (["--report", "counts.tsv"], "overwrite"),
        (["--jobs", "two"], "invalid int"),
        (["--output", "samples.csv"], "overwrite"),
        (["--output", "nowhere/out.tsv"], "existing folder"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(command, extra, message, capsys, tmp_path):
    assert main([*command, "--output", "out.tsv", *extra]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert message in error
    assert not (tmp_path / "out.tsv").exists()


def test_as_a_program(command, samples):
    def program(*arguments):
        call = [sys.executable, "-m", "emu_stats", *arguments]
        return subprocess.run(call, capture_output=True, text=True, check=False)

    assert "q-value" in program("--demo").stdout
    missing = program("absent.csv", *command[1:])
    assert (missing.returncode, missing.stderr.count("\n")) == (2, 1)
    samples[1:].to_csv("samples.csv")
    assert program(*command).stderr.startswith("emu-stats: warning: Dropped 1 sample")


@pytest.mark.filterwarnings("default::emu_stats.DataWarning")
def test_taxonomy_filters_and_both_outputs(command, counts, samples, tmp_path):
    genera = ["Alpha", "Alpha", "Beta", "Gamma", "Delta", "Delta"]
    taxa = ["=SUM(A1)", *counts.columns[1:]]
    lines = [f"{taxon}\tf__F; g__{genus}" for taxon, genus in zip(taxa, genera, strict=True)]
    (tmp_path / "taxa.tsv").write_text("\n".join(["Feature ID\tTaxon", *lines]))
    options = ["--taxonomy", "taxa.tsv", "--aggregate", "genus", "--min-depth", "60"]
    options += ["--formula", "~ group * x", "--at", "x=0.5", "--method", "permutation"]
    assert main([*command, *options, "--output", "out.xlsx", "--report", "out.html"]) == 0
    summed = counts.T.groupby(genera, sort=False).sum().T[counts.sum(axis=1) >= 60]
    results = fit(summed, samples.loc[summed.index], "~ group * x")
    expected = results.permutation_test("group", at={"x": 0.5}).table[["estimate", "pvalue"]]
    assert len(summed) < len(counts)
    assert_allclose(pd.read_excel("out.xlsx", index_col=0)[list(expected)], expected)
    assert "where x is 0.5" in (tmp_path / "out.html").read_text("utf-8")
