import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, InputError, read_counts, read_samples
from emu_stats.io.text import grid


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("gbk", "\u5bf9\u7167\u7ec4"),
        ("shift_jis", "\u5bfe\u7167\u7fa4"),
        ("cp1251", "\u0441\u043e\u043d"),
    ],
)
def test_legacy_encodings_are_named_and_can_be_given(encoding, word, file):
    path = file(f"sample,group\na,{word}\nb,{word}\n".encode(encoding))
    # Warnings are errors here, and either names the remedy.
    with pytest.raises((InputError, DataWarning), match="encoding="):
        read_samples(path)
    assert read_samples(path, encoding=encoding)["group"].tolist() == [word, word]


def test_blank_cells_are_zeros_only_on_request(file):
    path = file("sample,x,y\na,,2\nb,3,\n")
    with pytest.raises(InputError, match="blank_as_zero=True"):
        read_counts(path)
    assert read_counts(path, blank_as_zero=True).to_numpy().tolist() == [[0, 2], [3, 0]]


def test_a_path_may_start_at_home(file, monkeypatch):
    home = file("sample,x,y\na,1,2\nb,3,4\n").parent
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("USERPROFILE", str(home))
    assert read_counts("~/table").shape == (2, 2)


def test_each_covariate_has_its_own_decimal_mark(file):
    found = read_samples(file("id\tph\tdose\na\t7.125\t1,5\nb\t6.25\t2,5\n"))
    assert found.to_numpy().tolist() == [[7.125, 1.5], [6.25, 2.5]]


def test_biom_sample_metadata_is_typed(file):
    columns = [
        {"id": k, "metadata": {"age": age, "cage": f"0{k}"}}
        for k, age in (("1", "30"), ("2", "4.5"))
    ]
    table = {
        "id": None, "format": "Biological Observation Matrix 1.0.0", "type": "OTU table",
        "generated_by": "", "date": "2020-01-01T00:00:00", "matrix_type": "dense",
        "matrix_element_type": "int", "shape": [2, 2], "data": [[1, 2], [3, 4]],
        "rows": [{"id": k, "metadata": None} for k in "xy"], "columns": columns,
    }  # fmt: skip
    found = read_samples(file(json.dumps(table)))
    assert found.to_dict("list") == {"age": [30, 4.5], "cage": ["01", "02"]}


@pytest.mark.parametrize(
    "options", [{}, {"sep": "\t"}, {"quoting": 2}, {"lineterminator": "\r\n"}, {"decimal": ","}]
)
@pytest.mark.parametrize("digits", [5, 30])
def test_large_tables_read_in_bulk_as_they_would_cell_by_cell(options, digits, file, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.random((100, 5)) ** 9 * (rng.random((100, 5)) < 0.6)
    table = pd.DataFrame(values.round(digits), [f"{i:03d}" for i in range(100)], list("vwxyz"))
    path = file(table.to_csv(index_label="sample", **options))
    slowly = read_counts(path)
    monkeypatch.setattr(grid, "BULK_CHARACTERS", 0)
    assert_frame_equal(read_counts(path), slowly, check_exact=True)
    assert_frame_equal(slowly, table, check_exact=True)


def test_a_fault_far_down_a_large_table_is_still_named(file, monkeypatch):
    monkeypatch.setattr(grid, "BULK_CHARACTERS", 0)
    rows = "".join(f"s{i},1,{'two' if i == 80 else 2}\n" for i in range(100))
    with pytest.raises(InputError, match="Line 82: the count 'two'"):
        read_counts(file(f"sample,x,y\n{rows}"))


def test_full_width_digits_do_not_hide_a_doubtful_mark(file):
    with pytest.raises(InputError, match="ambiguous"):
        read_samples(file("id\tph\tdose\na\t\uff17.125\t1,5\nb\t6\t2,5\n"))
