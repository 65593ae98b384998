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
