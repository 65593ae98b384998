"""Tables that stand alone, as delimited text or a workbook. Each row says what it means."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, one_line, optional_import, require_probability
from ..io.atomic import atomic_write
from ..tested import at_least_pvalue, strongest_first
from . import methods_section
from .account import Account
from .cautions import cautions_on, standing_doubts
from .notes import FLAG_NOTES, by_comparison, interval_note, meaning_notes, only_in
from .reference import share_marks
from .sentences import community_findings, finding
from .tables import FOLD_COLUMNS
from .text import slight_decimals, spreadsheet_text


def export_table(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    """Return the index and the columns of a table of tests, and then those that explain them."""
    parts, several = by_comparison(table, about), table.index.nlevels > 1
    added = pd.concat({own.answers[0].label: _explained(part, own) for part, own in parts})
    # A user may have sorted the table, across its comparisons too.
    added = (added if several else added.droplevel(0)).reindex(table.index)
    rows = table.reset_index().rename(columns=str)
    rows["taxon"] = rows["taxon"].map(str)
    added = added.drop(columns=[name for name in added if name in rows])
    return pd.concat([rows, added.reset_index(drop=True)], axis=1)


def _explained(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    answer, method, added = about.answers[0], about.method, pd.DataFrame(index=table.index)
    if about.renamed:
        added["name"] = [about.names[taxon] for taxon in table.index]
    if lineages := about.provenance.lineages:
        added["lineage"] = [lineages[taxon] for taxon in table.index]
    added["comparison"] = answer.words.title
    plain = (found := answer.words.difference) is not None and not found.change
    lower, higher = (plain and answer.words.sides) or ("negative", "positive")
    clear = table["pvalue"].notna() & (table["flag"] != "opposite_sign")
    sign = np.sign(table["estimate"]).where(clear)
    added["direction"] = sign.map({-1: lower, 1: higher}).fillna("")
    if about.alternatives and method.typical:
        added["mark"] = share_marks(table, about, switched_too=True)
    added["measure"] = f"{method.fold_change}, {answer.basis}"
    with np.errstate(over="ignore"):
        added = added.assign(**{name: np.exp(table[log]) for name, log in FOLD_COLUMNS.items()})
    kind = method.interval
    if method.inverted:
        kind += ", inverting the test"
    elif not method.intervals_hold:
        kind += ", often too narrow"
    added["interval"] = kind if method.alpha is not None and answer.df == 1 else ""
    if method.inverted:
        added["pvalue_is_bound"] = at_least_pvalue(table) & method.sampled
    groups = pd.concat([each.groups for each in about.discoveries]).reindex(table.index)
    if (shown := about.discoveries[0].shown) and groups.shape[1]:
        groups["samples_described"] = shown
    return pd.concat([added, groups], axis=1)


def write_delimited(table: pd.DataFrame, path: Path, separator: str) -> None:
    """Write an exported table as UTF-8.

    Excel reads a CSV's accents rightly only if that is marked.
    """
    safe = table.map(lambda cell: spreadsheet_text(cell) if isinstance(cell, str) else cell)
    # Quoting keeps a name whole in a spreadsheet that splits at other delimiters too.
    words = [*safe, *safe.select_dtypes(exclude=["number", "bool"]).to_numpy().ravel()]
    risky = any(re.search(r"[,;\r]\s*[=+\-@]|\r", str(cell)) for cell in set(words))
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    text = safe.to_csv(sep=separator, index=False, lineterminator="\n", quoting=quoting)
    with atomic_write(path) as stream:
        stream.write(
            text.encode("utf-8-sig" if separator == "," and not text.isascii() else "utf-8")
        )


MOST_ROWS, WIDEST_COLUMN, PROSE_COLUMN = 1_048_575, 60, 110
# Each masking text is a number format, and Excel allows as few as 206 of those.
MOST_MASKS = 150
_FOLD, _LOG, _SHARE = "[<0.01]0.0E+00;0.00", "0.000", "0%"
_SMALL = "[=0]0;[<0.001]0.0E+00;0.000"
_GROUPS = ("prevalence_", "median_share_")
# The columns on show when the workbook opens. The others keep their places, hidden.
_FIRST = (
    "taxon", "name", "rank", "comparison", "direction", "fold_change", "fold_lower", "fold_upper",
    "pvalue", "qvalue", "flag", "prevalence",
)  # fmt: skip
# Each column's number format and meaning, in the order of the sheet.
KEY = {
    "taxon": ("", "The taxon's label in the table of counts."),
    "name": ("", "A short name for the taxon."),
    "rank": ("", "The rank that the counts were summed to."),
    "samples": ("#,##0", "The number of samples that have the variable."),
    "term": ("", "The term of the model that was tested."),
    "comparison": ("", "What is compared. Fold changes are of the first level over the second."),
    "direction": ("", "Which way the estimate points, whether or not it is significant."),
    "fold_change": (_FOLD, "The {fold_change}, {basis}. It is blank for a joint test."),
    "fold_lower": (_FOLD, "The lower end of the fold change's {interval}."),
    "fold_upper": (_FOLD, "The upper end of the fold change's {interval}."),
    "pvalue": (_SMALL, "The p-value. It is blank where the flag says that there is none."),
    "qvalue": (_SMALL, "The p-value adjusted for multiple testing, as the methods say."),
    "flag": ("", "A reason for care, explained below."),
    "one_sample": ("", "Whether one sample, or one cluster, accounts for half of the result. It "
                   "is looked for where the p-value is at most 0.1."),
    "driven_by": ("", "That sample or cluster."),
    "prevalence": (_SHARE, "The share of samples in which the taxon was seen."),
    "prevalence_": (_SHARE, "The share of this group's samples in which the taxon was seen."),
    "median_share_": ("[=0]0%;[<0.0001]0.0E+00;0.00%", "The taxon's typical share of the reads: "
                      "the median over this group's samples, with no adjustment."),
    "samples_described": ("", "Which samples the groups' prevalences and shares describe."),
    "estimate": (_LOG, "The natural log of fold_change."),
    "se": (_LOG, "A standard error of that log."),
    "lower": (_LOG, "The natural log of fold_lower."),
    "upper": (_LOG, "The natural log of fold_upper."),
    "statistic": ("0.00", "{statistic}"),
    "margin": ("0.00", "How far the statistic lies beyond its permuted values. It orders taxa "
               "whose p-values tie."),
    "df": ("", "The number of coefficients or contrasts tested together."),
    "df_denom": ("0.0", "The taxon's own degrees of freedom, for its t interval and its F test."),
    "converged": ("", "Whether the fit under the null hypothesis succeeded."),
    "loglike_drop": ("0.00", "The fall in the working log-likelihood under the null hypothesis."),
    "permutations": ("#,##0", "The number of permutations used for this taxon."),
    "pooled_pvalue": (_SMALL, "The share of all taxa's permuted statistics that lie beyond this "
                      "taxon's. The q-values come from it."),
    "share_estimate": (_LOG, "The natural log of the fold change in the taxon's share of the "
                       "reads. It is measured against no reference."),
    "relative_to": ("", "What the change is measured against: the typical taxon, a constraint "
                    "that was chosen, the reads (shares), or the measured load."),
    "mark": ("", "share_fell: the taxon rose against the reference, but its share of the reads "
             "fell. share_rose: the reverse."),
    "guarded": ("", "Whether the guard raised the paper's p-value."),
    "null_value": (_LOG, "The log fold change that the taxon was tested against."),
    "in_reference": ("", "Whether the taxon is part of the reference."),
    "extrapolated": ("", "Whether the p-value is extrapolated beyond the permutations."),
    "pvalue_is_bound": ("", "Whether the p-value is the least that the permutations could show."),
    "measure": ("", "What kind of fold change this is, and what it is measured against."),
    "interval": ("", "What kind of interval this is."),
    "lineage": ("", "The taxon's lineage."),
}  # fmt: skip
_ADDED = ("", "A column that the analyst added.")


def write_workbook(
    path: str | os.PathLike[str], table: pd.DataFrame, about: Account, fdr: float
) -> None:
    """Write the sheets Results, Key and Methods, and Dropped if anything was."""
    openpyxl = optional_import("openpyxl", "excel", "Writing .xlsx")
    require_probability("fdr", fdr)
    if len(table) > MOST_ROWS:
        raise InputError(f"A worksheet cannot hold {len(table):,} rows. Write a TSV or a CSV.")
    frame, method = _in_order(table, about), about.method
    notes = standing_doubts(method) + cautions_on(table, about, fdr) + method.notes
    notes += meaning_notes(about, exp=True)
    account = [
        ("Finding", finding(table, about, fdr)),
        ("Methods", methods_section.methods(about)),
        *about.facts.items(),
        *(("Note", note.finding) for note in notes),
        *(("Community", each) for each in community_findings(about)),
    ]
    if method.single:
        account.append(("Intervals", interval_note(method).finding))
    dropped = [
        (kind, str(label), reason)
        for kind, reason, labels in about.provenance.dropped
        for label in labels
    ]
    book, finished = openpyxl.Workbook(write_only=True), io.BytesIO()
    _results_sheet(book, "Results", frame, table, about)
    if (other := about.other) is not None:
        _results_sheet(book, "Other answer", _in_order(other.whole, other), other.whole, other)
    _sheet(book, "Key", {"column": "", "meaning": ""}, _key(list(frame), about), wrap=True)
    _sheet(book, "Methods", {"item": "", "text": ""}, account, wrap=True)
    if dropped:
        _sheet(book, "Dropped", dict.fromkeys(["kind", "label", "reason"], ""), dropped)
    # A write that fails inside openpyxl leaves open files, which complain when they are collected.
    book.save(finished)
    with atomic_write(path) as stream:
        stream.write(finished.getbuffer())


def _in_order(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    frame = strongest_first(export_table(table, about))
    known = sorted(filter(_entry, frame), key=lambda name: list(KEY).index(_entry(name)))
    return frame[[*known, *(name for name in frame if not _entry(name))]]


def _results_sheet(
    book: Any, title: str, frame: pd.DataFrame, table: pd.DataFrame, about: Account
) -> None:
    formats = {name: KEY.get(_entry(name), _ADDED)[0] for name in frame}
    # Where a workbook has two answers, each row must show which it is.
    hidden = [
        name
        for name in _hidden(frame)
        if name != "measure" or not (about.moved + about.switched or title != "Results")
    ]
    _sheet(book, title, formats, _rows(frame, table, about), hidden=hidden)


class _Masked(NamedTuple):
    """A number that programs read, and that a person sees as words."""

    value: float
    words: str


def _rows(frame: pd.DataFrame, table: pd.DataFrame, about: Account) -> list[list[Any]]:
    rows, column = frame.to_numpy(object).tolist(), list(frame).index("fold_change")
    words = only_in(table, about)
    if len(set(words)) > MOST_MASKS:
        words = ["absent on one side" if each else "" for each in words]
    for row, position in zip(rows, frame.index, strict=True):
        if words[position] and math.isfinite(row[column]):
            row[column] = _Masked(row[column], words[position])
    return rows


def _hidden(frame: pd.DataFrame) -> list[str]:
    """List the columns that a reader does not need at first."""
    alike = ["comparison"] if frame["comparison"].nunique() == 1 else []
    blank = [name for name in _FIRST if name in frame and frame[name].isna().all()]
    ours = filter(_entry, frame)
    return [name for name in ours if name not in _FIRST or name in alike + blank]


def _entry(column: str) -> str:
    """Return a column's entry in `KEY`, or "" for one that the user added."""
    if column in KEY:
        return column
    return next((start for start in _GROUPS if column.startswith(start)), "")


def _key(columns: list[str], about: Account) -> list[tuple[str, str]]:
    method = about.method
    words = {
        "fold_change": method.fold_change,
        "basis": "; ".join(dict.fromkeys(answer.basis for answer in about.answers)),
        "interval": "interval, which was not computed" if method.alpha is None else method.interval,
        "statistic": "The test statistic."
        if method.statistic
        else "What the permutations judge. It follows no known distribution.",
    }
    return [
        ("(hidden columns)", "Select all of the sheet Results and choose Unhide to see the rest."),
        *((name, KEY.get(_entry(name), _ADDED)[1].format(**words)) for name in columns),
        *((f"flag: {k}", f"{note[0].upper()}{note[1:]}.") for k, note in FLAG_NOTES.items()),
    ]


def _sheet(
    book: Any,
    title: str,
    formats: Mapping[str, str],
    rows: Iterable[Any],
    wrap: bool = False,
    hidden: Iterable[str] = (),
) -> None:
    """Add a sheet. ``formats`` has the number format of each column, by its heading."""
    openpyxl = optional_import("openpyxl", "excel", "Writing .xlsx")
    sheet, listed, letter = book.create_sheet(title), list(rows), openpyxl.utils.get_column_letter
    sheet.freeze_panes = "A2" if wrap else "B2"
    for k, column in enumerate(zip(formats, *listed[:1000], strict=True), 1):
        texts = (cell.words if isinstance(cell, _Masked) else cell for cell in column)
        width = max(len(each) if isinstance(each, str) else 7 for each in texts) + 4
        sheet.column_dimensions[letter(k)].width = min(
            width, PROSE_COLUMN if wrap else WIDEST_COLUMN
        )
        sheet.column_dimensions[letter(k)].hidden = column[0] in hidden
    if not wrap:
        sheet.auto_filter.ref = f"A1:{letter(len(formats))}{len(listed) + 1}"
    right = openpyxl.styles.Alignment(horizontal="right")

    def cell(value: Any, number_format: str = "", bold: bool = False) -> Any:
        if isinstance(value, _Masked):
            words = re.sub(r'["\\]', "", one_line(value.words))[:100]
            value, number_format = value.value, f'"{words}"'
        if number_format == _FOLD and value > 0 and (decimals := slight_decimals(math.log(value))):
            number_format = "0." + "0" * decimals
        if not isinstance(value, str | Real | np.bool_):
            value = "" if pd.isna(value) is True else str(value)
        if isinstance(value, float) and not math.isfinite(value):
            value = "" if math.isnan(value) else str(value)
        if isinstance(value, str) and not value:
            return None
        made = openpyxl.cell.WriteOnlyCell(
            sheet, one_line(value) if isinstance(value, str) else value
        )
        if not isinstance(value, str):
            made.number_format = number_format or "General"
            return made
        # The type stops a formula now, and the format stops a date or a number after an edit.
        made.data_type, made.number_format = "s", "@" if len(value) < 256 else "General"
        made.quotePrefix = value.startswith(tuple("=+-@"))
        if bold:
            made.font = openpyxl.styles.Font(bold=True)
        if wrap:
            made.alignment = openpyxl.styles.Alignment(wrap_text=True, vertical="top")
        elif number_format:
            made.alignment = right
        return made

    sheet.append([cell(name, bold=True) for name in formats])
    for row in listed:
        sheet.append(list(map(cell, row, formats.values())))
