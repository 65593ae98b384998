"""The content of summaries: which rows, columns and notes they show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, Note, count_of, require_probability
from ..tested import strongest_first
from . import reference, text
from .account import Account, rows_of
from .cautions import cautions_on, condition_notes, doubts, leading_notes, study_doubts
from .figure_data import DiscoveryData, KeptData
from .method import correction_name
from .notes import (
    bound_notes,
    by_comparison,
    drop_notes,
    flag_notes,
    interval_note,
    meaning_notes,
    only_in,
    row_marks,
    written_pvalues,
)
from .provenance import NOT_CONVERGED, Provenance
from .render import BriefReport, Manuscript, Report
from .sentences import USUAL_FDR, community_finding, reach
from .tables import (
    DF_DENOM,
    EXTRAS,
    PREVALENCE,
    PVALUE,
    QVALUE,
    Column,
    Row,
    Section,
    estimate_columns,
    interval_columns,
    names_of,
    share_column,
    spare_column,
    statistic_column,
)

# By default, tables of up to this many rows in all are shown whole.
_WHOLE_ROWS, _AUTO_ROWS = 100, 60
# A brief summary shows this many discoveries, or without any, this many leads.
BRIEF_ROWS, _LEADS = 30, 5


def summarise_fit(
    about: Account, *, top: Any, exp: bool, fdr: float | None, title: str | None
) -> Report:
    """Summarise the Wald tests of a fit's design columns."""
    method, table, cut = about.method, about.whole, fdr or USUAL_FDR
    table = table.assign(z=np.sign(table["estimate"]) * np.sqrt(table["statistic"]))
    evidence = [statistic_column("z", "z")]
    if method.jackknifed:
        evidence = [statistic_column("z", "t"), DF_DENOM]
    columns = [*estimate_columns(exp, method), *evidence, PVALUE, QVALUE]
    shown = _shown_rows(table, about, top, fdr)
    footers = _footers(shown, table, about, fdr)
    sections = _sections(
        shown, about, [columns] * len(about.answers), footers, fdr, exp, about.discoveries
    )
    leading, cautions = leading_notes(about, None), cautions_on(shown, about, cut)
    key: dict[Note, tuple[str, ...]] = dict.fromkeys(meaning_notes(about, exp), ())
    key[interval_note(method)] = ("lower", "upper")
    subject = f"changes in true abundance{about.by_rank}"
    notes, manuscript = _notes(shown, about, cautions, key, title or f"fold {subject}", exp)
    return Report(title or f"Fold {subject}", about.facts, sections, notes, leading, manuscript)


def summarise_nothing(provenance: Provenance, title: str | None) -> Report:
    """Summarise a fit that has no column to show."""
    note = Note(
        "Every design column involves the intercept, which is confounded with detection effects. "
        "Test differences between levels, or add a covariate."
    )
    facts = provenance.facts | provenance.fit_facts
    return Report(title or "Fold changes in true abundance", facts, [], [*provenance.notes, note])


def summarise_briefly(table: pd.DataFrame, about: Account) -> Report:
    """Show the discoveries as fold changes, with only what a reader needs first."""
    method, whole, made = about.method, about.whole, about.provenance
    found, shown = whole[whole["qvalue"] <= USUAL_FDR], _strongest_discoveries(table)
    hidden = [len(rows_of(found, k.label)) - len(rows_of(shown, k.label)) for k in about.answers]
    footers = [Note(f"and {count_of(k, 'more discovery')}" if k > 0 else "") for k in hidden]
    sections = _sections(shown, about, _test_columns(about, True), footers, None, True)
    sections = [each._replace(label="") for each in sections if each.rows]
    facts = {name: made.facts[name] for name in ("Formula", "Samples")}
    if about.group_sizes:
        facts["Groups"] = about.group_sizes
    if made.clusters:
        facts["Samples"] += f"; clusters: {made.facts['Clusters']}"
    if not all(answer.is_of_no_change for answer in about.answers):
        facts["Null"] = about.null(exp=True)
    if method.typical and len(about.answers) == 1:
        facts["Community"] = community_finding(about.discoveries[-1].community)
    level = "q" if about.options.correction else "uncorrected p"
    tested = count_of(int(whole["pvalue"].notna().sum()), "test")
    facts["Found"] = f"{len(found):,} of {tested} with {level} <= {USUAL_FDR:g}{about.across}"
    if found.empty:
        facts["Found"] += f", so these are only leads. {reach(whole, about, USUAL_FDR)}"
    elif len(shown) < len(found):
        facts["Found"] += f"; {len(shown):,} are shown"
    meaning = f"{'Fold changes' if method.single else 'Changes'} are {about.brief_basis}."
    meaning = meaning.replace("are as a share", "are in shares")
    if method.single and not method.intervals_hold:
        meaning += " These Wald intervals are often too narrow."
    elif method.single and method.kind == "score":
        meaning += " The intervals are the jackknife's."
    closing = Note(meaning, "summary() has the full account.")
    notes = [*doubts(about), *condition_notes(about.answers), closing]
    manuscript = Manuscript(f"{method.name}s{about.by_rank}", facts)
    leading = leading_notes(about, USUAL_FDR)
    return BriefReport(method.title + about.by_rank, facts, sections, notes, leading, manuscript)


def _strongest_discoveries(table: pd.DataFrame) -> pd.DataFrame:
    """Choose the rows of a brief summary, from each comparison in turn."""
    found = strongest_first(table[table["qvalue"] <= USUAL_FDR])
    if found.empty:
        # The strongest rows show how near anything came.
        return strongest_first(table).iloc[:_LEADS]
    if table.index.nlevels > 1:
        turns = found.groupby(level=0, sort=False).cumcount().to_numpy()
        found = found.iloc[turns.argsort(kind="stable")]
    return found.iloc[:BRIEF_ROWS]


def _test_columns(about: Account, exp: bool) -> list[list[Column]]:
    method, evidence = about.method, [PVALUE, QVALUE]
    if method.statistic == "F":
        evidence.insert(0, DF_DENOM)
    if method.statistic is not None:
        evidence.insert(0, statistic_column("statistic", method.statistic))
    found, moved = [], {each.label for each in about.moved if method.typical}
    for answer in about.answers:
        columns = estimate_columns(exp, method) if answer.df == 1 else []
        if answer.label in moved:
            columns.append(share_column(exp))
        found.append(columns + evidence)
    return found


def summarise_tests(
    table: pd.DataFrame,
    about: Account,
    top: Any,
    exp: bool,
    fdr: float | None,
    title: str | None,
) -> Report:
    """Summarise the table of a `TaxonTests`."""
    method, whole, cut = about.method, about.whole, USUAL_FDR if fdr is None else fdr
    shown = _shown_rows(table, about, top, fdr)
    footers, columns = _footers(shown, table, about, fdr), _test_columns(about, exp)
    sections = _sections(shown, about, columns, footers, fdr, exp, about.discoveries)

    degrees = sorted({answer.df for answer in about.answers})
    passed = f"{int((whole['qvalue'] <= cut).sum()):,} with q <= {cut:g}"
    facts = {**about.facts, "Null": about.null(exp)}
    facts["Test"] += f" on {', '.join(map(str, degrees))} df"
    if "df_denom" in table:
        facts["Test"] += " and each row's own df"
    facts["Correction"] += f"; {count_of(int(whole['pvalue'].notna().sum()), 'test')}, {passed}"

    key: dict[Note, tuple[str, ...]] = dict.fromkeys(meaning_notes(about, exp), ())
    if method.single:
        key[interval_note(method, shown)] = ("lower", "upper")
    key |= dict.fromkeys(bound_notes(shown, about), ("pvalue",))
    key |= dict.fromkeys(reference.mark_notes(shown, about, cut), ())
    cautions = cautions_on(shown, about, cut)
    notes, manuscript = _notes(
        shown, about, cautions, key, title or f"{method.name}s{about.by_rank}", exp
    )
    title, leading = title or method.title + about.by_rank, leading_notes(about, cut)
    return Report(title, facts, sections, notes, leading, manuscript)


def row_limit(top: Any, sizes: list[int], fdr: float | None = None) -> int | None:
    """Return the most rows to show of each table, or None for all."""
    if top == "auto":
        whole = fdr is not None or sum(sizes) <= _WHOLE_ROWS
        return None if whole else int(np.clip(_AUTO_ROWS // len(sizes), 5, 30))
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise InputError(f"top must be a positive number of rows, 'auto' or None, not {top!r}.")
    return None if top is None else int(top)


def left_out(shown: int, total: int, fdr: float | None = None) -> Note:
    """Say how many rows a table leaves out."""
    if shown == total:
        return Note("")
    cut = "" if fdr is None else f" (only q <= {fdr:g})"
    return Note(
        f"Showing {shown:,} of {total:,} taxa{cut}, strongest evidence first: "
        f"{count_of(total - shown, 'row')} left out.",
        "top=None shows all." if fdr is None else "",
    )


def _notes(
    shown: pd.DataFrame,
    about: Account,
    cautions: list[Note],
    key: dict[Note, tuple[str, ...]],
    title: str,
    exp: bool,
) -> tuple[list[Note], Manuscript]:
    """List the analyst's notes, and a manuscript's. The ``key`` has the columns that each explains.

    A manuscript does without what its methods section says.
    """
    prevalence = Note("prev. is the share of samples in which the taxon was seen.")
    key = key | {prevalence: ("prevalence",)} | dict.fromkeys(flag_notes(shown), ())
    manuscript = Manuscript(
        title,
        _facts_for_readers(about, exp),
        notes=[*cautions, *about.method.limits, *key],
        explained={note: columns for note, columns in key.items() if columns},
        vital=[] if about.provenance.converged else [NOT_CONVERGED],
    )
    return [*cautions, *drop_notes(about), *about.method.notes, *key], manuscript


def _facts_for_readers(about: Account, exp: bool) -> dict[str, str]:
    """Keep what is needed to read a table alone. Its notes name the reference and the intervals."""
    made, every = about.provenance, about.facts
    facts: dict[str, str] = {
        name: every[name] for name in ("Formula", "Samples", "Groups") if name in every
    }
    if made.clusters:
        facts["Samples"] += f"; clusters: {every['Clusters']}"
    tests = count_of(int(about.whole["pvalue"].notna().sum()), "test")
    facts["Test"] = about.method.name + ("" if made.penalized else ", without the penalty")
    facts["Correction"] = f"{correction_name(about.options.correction)}; {tests}{about.across}"
    if not all(answer.is_of_no_change for answer in about.answers):
        facts["Null"] = about.null(exp, in_words=True)
    return facts


def _shown_rows(table: pd.DataFrame, about: Account, top: Any, fdr: float | None) -> pd.DataFrame:
    """Choose the strongest rows of each answer."""
    if fdr is not None:
        require_probability("fdr", fdr)
    limit = row_limit(top, [len(part) for part, _ in by_comparison(table, about)], fdr)
    if fdr is not None and len(table):
        table = table[table["qvalue"] <= fdr]
    ordered = strongest_first(table)
    if limit is None or table.index.nlevels == 1:
        return ordered.iloc[:limit]
    return ordered.groupby(level=0, sort=False).head(limit)


def _footers(
    shown: pd.DataFrame, table: pd.DataFrame, about: Account, fdr: float | None
) -> list[Note]:
    """Say how many of each question's rows are left out."""
    footers = []
    for part, own in by_comparison(table, about):
        size, total = len(rows_of(shown, own.answers[0].label)), len(own.whole)
        if len(part) < total:
            footers.append(Note(f"Showing a selection of {size:,} of {total:,} taxa."))
        else:
            footers.append(left_out(size, total, fdr))
    return footers


def _sections(
    shown: pd.DataFrame,
    about: Account,
    columns: list[list[Column]],
    footers: list[Note],
    fdr: float | None,
    exp: bool,
    data: Sequence[DiscoveryData | KeptData] = (),
) -> list[Section]:
    """Make a table of each question's rows. Its ``data`` give the columns of the groups."""
    names, sections = names_of(about), []
    several = len({answer.basis for answer in about.answers}) > 1
    for (part, own), wanted, footer in zip(
        by_comparison(shown, about), columns, footers, strict=True
    ):
        part, answer = strongest_first(part), own.answers[0]
        printed = [*wanted, PREVALENCE, *(each for each in EXTRAS if each.key in part)]
        cells = {each.key: [*map(each.write, part[each.key])] for each in printed}
        cells["pvalue"] = written_pvalues(part, about)
        if "estimate" in cells:
            absences = zip(only_in(part, own), cells["estimate"], strict=True)
            cells["estimate"] = [where or number for where, number in absences]
        marks = row_marks(part, own, fdr or USUAL_FDR)
        rows = [
            Row(names(taxon), [each[k] for each in cells.values()], marks[k])
            for k, taxon in enumerate(part.index)
        ]
        groups = [
            each.groups_of(part.index.intersection(each.tested))
            for each in data
            if each.label == answer.label
        ]
        others = [part.drop(columns=list(cells))]
        if groups:
            others.append(pd.concat(groups).reindex(part.index))
        spare = [(spare_column(str(k), exp), v) for each in others for k, v in each.items()]
        heading = f"{answer.words.title}, {answer.basis}" if several else answer.words.title
        label = "" if answer.label_misleads else answer.label
        sections.append(Section(heading, printed, rows, footer, label=label, spare=spare))
    return sections


def summarise_calibration(
    table: pd.DataFrame, verdict: str, about: Account, levels: Sequence[float]
) -> Report:
    """Set the rates under permutation beside those of a valid test."""
    done = table[table["tested"] > 0]
    failed = (
        f", of which {len(table) - len(done)} gave no p-values" if len(done) < len(table) else ""
    )
    facts = {
        key: about.facts[key] for key in ("Formula", "Samples", "Taxa", "Clusters", "Reference")
    }
    facts |= {
        "Test": about.method.name,
        "Null": about.null(),
        "Replicates": f"{len(table)}{failed}",
    }
    if len(done):
        for level in levels:
            share = done[f"below_{level}"].mean()
            facts[f"p < {level}"] = f"{share:.2%} of taxa; a valid test gives at most {level:.1%}"
        found = done["discoveries"]
        facts["Discoveries"] = (
            f"in {(found > 0).sum()} of {len(done)} replicates, at most {found.max()} in one; a "
            f"valid test has any in at most {USUAL_FDR:.0%}"
        )
    scope = Note(
        "Each replicate shuffles the tested variable, keeping its relation to the covariates and "
        "the clusters, so every discovery is false. Shuffling also undoes any real difference in "
        "depth or dispersion between the groups, so this check cannot show harm from those."
    )
    return Report(
        "Calibration check",
        {**facts, "Verdict": verdict},
        [],
        [scope, *study_doubts(about), *drop_notes(about)],
    )


def side_by_side(analyses: list[tuple[str, pd.DataFrame, Account]], top: Any, exp: bool) -> Report:
    """Tabulate named tables of tests, numbering their columns."""
    evidence = pd.concat([table for _, table, _ in analyses])
    order = strongest_first(evidence).index.unique()
    shown = order[: row_limit(top, [len(order)])]
    names = names_of(*(about for _, _, about in analyses))
    marks = [f"({number})" for number in range(1, len(analyses) + 1)]
    columns, cells, flags = [], [], []
    for mark, (_, table, about) in zip(marks, analyses, strict=True):
        rows = table.reindex(shown)
        # Every analysis has four columns, with or without intervals.
        estimate = estimate_columns(exp, about.method)[0]
        absences = zip(only_in(rows, about), rows["estimate"], strict=True)
        columns.append(estimate._replace(heading=f"{mark} {estimate.heading}"))
        cells.append([where or estimate.write(value) for where, value in absences])
        for column in (*interval_columns(exp, about.method), Column("qvalue", "q", text.pvalue)):
            columns.append(column)
            cells.append([*map(column.write, rows[column.key])])
        flags.append([f"{mark} {flag}" if flag else "" for flag in rows["flag"].fillna("")])
    lines = [
        Row(names(t), [c[i] for c in cells], ", ".join(f[i] for f in flags if f[i]))
        for i, t in enumerate(shown)
    ]
    heading = " / ".join(dict.fromkeys(about.title for _, _, about in analyses))
    section = Section(heading, columns, lines, left_out(len(shown), len(order)), run=4)

    cautions, details, intervals = [], [], []
    for _, table, about in analyses:
        rows = table[table.index.isin(shown)]
        cautions.append(leading_notes(about, USUAL_FDR) + cautions_on(rows, about, USUAL_FDR))
        details.append(drop_notes(about) + about.method.notes)
        intervals.append([interval_note(about.method, rows)])
    scale = "fold changes" if exp else "natural logs of fold changes"
    meaning = f"Estimates are {scale}, as described above."
    if any("" in each for each in cells):
        meaning += " Blank cells were not estimated."
    key = [Note(meaning), *_each_once(intervals, marks)]
    key += flag_notes(evidence[evidence.index.isin(shown)])
    doubts, facts = _each_once(cautions, marks), _facts(analyses, marks, exp)
    vital = [
        Note(f"{mark} The fit did not converge.")
        for mark, (_, _, about) in zip(marks, analyses, strict=True)
        if not about.provenance.converged
    ]
    manuscript = Manuscript("sensitivity analysis", facts, notes=doubts + key, vital=vital)
    notes = doubts + _each_once(details, marks) + key
    return Report("Sensitivity analysis", facts, [section], notes, (), manuscript)


def _facts(
    analyses: list[tuple[str, pd.DataFrame, Account]], marks: list[str], exp: bool
) -> dict[str, str]:
    """State once what the analyses share, and for each only what sets it apart."""
    described = [
        {
            **about.facts,
            "Null": about.null(exp),
            "Estimates": about.method.fold_change,
        }
        for _, _, about in analyses
    ]
    facts = {k: v for k, v in described[0].items() if all(own.get(k) == v for own in described)}
    shared = set(facts)
    for mark, (name, _, _), own in zip(marks, analyses, described, strict=True):
        apart = "; ".join(f"{k}: {v}" for k, v in own.items() if k not in shared)
        facts[f"{mark} {name}".strip()] = apart or "as above"
    return facts


def _each_once(notes: list[list[Note]], marks: list[str]) -> list[Note]:
    """Merge the analyses' notes. One that is not true of all is marked with its own."""
    owners: dict[Note, list[str]] = {}
    for mark, own in zip(marks, notes, strict=True):
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(mark)
    return [
        note if own == marks else Note(" ".join([*own, note.finding]), note.advice)
        for note, own in owners.items()
    ]
