"""The content of summaries: which rows and columns they show."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import Advice, InputError, Note, count_of, require_probability
from ...inference.diagnostics.calibration import FDR, LEVELS
from ...inference.diagnostics.discovery_data import with_drivers
from ...inference.methods.cautions import USE_JACKKNIFE
from ...inference.methods.coefficients import summary_frame
from ...inference.methods.corrections import qvalues
from ...inference.methods.records import Procedure
from ...inference.methods.running import Tested, strongest_first
from ...inference.methods.wald import wald_cautions
from ...inference.questions.centred_fit import CentredFit
from ..wording import footnotes, paragraphs, reference, text
from ..wording.method import Method
from ..wording.paragraphs import USUAL_FDR
from ..wording.table_facts import TableFacts, describe_fit
from .render import BriefReport, Manuscript, Report
from .section import Row, Section, names_of

# By default, tables of up to this many rows in all are shown whole.
_WHOLE_ROWS, _AUTO_ROWS = 100, 60
# Without a discovery, a brief summary shows this many rows.
_LEADS = 5
_WALD_CAUTION = Note("These p-values and intervals are too optimistic.", USE_JACKKNIFE)

_Column = tuple[str, str, Callable[[Any], str]]


def summarise_fit(
    centred: CentredFit,
    terms: Any,
    *,
    alpha: float,
    top: Any,
    exp: bool,
    fdr: float | None,
    title: str | None,
) -> Report:
    """Summarise the rows of `EmuResults.summary_frame`."""
    frame = summary_frame(centred, terms, alpha)
    estimands = [centred.columns[k] for k in centred.select(terms)]
    doubts = [note for each in estimands for note in wald_cautions(each)]
    about = describe_fit(centred.fit, estimands, Procedure("wald", alpha), doubts, None)
    method, jackknifed = about.method, centred.fit.jackknifed
    evidence = [("z", "t", _statistic), _DF_DENOM] if jackknifed else [("z", "z", _statistic)]
    columns = [*estimate_columns(exp, method), *evidence, _PVALUE]
    notes = [*about.notes, *footnotes.condition_notes(about.questions)]
    if estimands and (jackknifed or fdr is not None):
        frame["qvalue"] = frame["pvalue"].groupby(level=0).transform(qvalues, "fdr_bh")
        parts = [with_drivers(e, Tested(frame.xs(e.hypothesis.label))) for e in estimands]
        frame = pd.concat(parts).set_axis(frame.index)
        about = replace(about, correction="fdr_bh", by_term=True)
        columns.append(_QVALUE)
        notes += footnotes.influence_notes(frame, about, fdr or USUAL_FDR)
    # The paper's intervals have their caution at the top.
    intervals = Note(f"Intervals are {method.interval}s.")
    if jackknifed:
        intervals = footnotes.interval_note(method)
    meaning = [*footnotes.meaning_notes(about, exp), intervals]
    if not estimands:
        meaning = [
            Note(
                "Every design column involves the intercept, which is confounded with detection "
                "effects. Test differences between levels, or add a covariate."
            )
        ]
    sections = _sections(frame, about, [columns] * len(estimands), top, fdr)
    notes += _closing_notes(frame, about, meaning)
    leading = reference.moved_notes(about)
    if not jackknifed:
        leading.insert(0, _WALD_CAUTION)
    subject = f"changes in true abundance{about.by_rank}"
    manuscript = Manuscript(title or f"fold {subject}", about.test_facts)
    return Report(
        title or f"Fold {subject}", about.test_facts, sections, notes, leading, manuscript
    )


def summarise_briefly(table: pd.DataFrame, about: TableFacts) -> Report:
    """Show the table with only what a reader needs first. A brief one has only the discoveries."""
    method, found, exp = about.method, table[table["qvalue"] <= USUAL_FDR], about.brief
    columns = _test_columns(about, exp)
    if about.brief:
        # With nothing found, the strongest rows show how near anything came.
        shown = found if len(found) else strongest_first(table).iloc[:_LEADS]
        sections = [each for each in _sections(shown, about, columns, None, None) if each.rows]
    else:
        sections = _sections(table, about, columns, "auto", None)
    tested = count_of(int(table["pvalue"].notna().sum()), "test")
    facts = {name: about.facts[name] for name in ("Formula", "Samples")}
    if about.group_sizes:
        facts["Groups"] = about.group_sizes
    if about.provenance.clusters:
        facts["Samples"] += f"; clusters: {about.facts['Clusters']}"
    if any(any(question.value) for question in about.questions):
        facts["Null"] = about.null_for_readers(exp)
    if about.brief and len(about.questions) == 1:
        facts["Community"] = paragraphs.community_finding(about.discoveries[-1].community)
    level = "q" if about.correction else "uncorrected p"
    facts["Found"] = f"{len(found):,} of {tested} with {level} <= {USUAL_FDR:g}{about.across}"
    if found.empty:
        facts["Found"] += f", so these are only leads. {paragraphs.reach(table, about, USUAL_FDR)}"
    bases = " or ".join(dict.fromkeys(question.brief_basis for question in about.questions))
    scale = "Fold changes" if exp else "Estimates are natural logs of fold changes. They"
    wald = not method.intervals_hold and any(question.df == 1 for question in about.questions)
    closing = Note(
        f"{scale} are {bases}." + " These Wald intervals are often too narrow." * wald,
        Advice("summary() has the full account.", "--report writes the full account."),
    )
    doubts = footnotes.doubts(table, about) + footnotes.condition_notes(about.questions)
    sections = [each._replace(label="") for each in sections]
    moved = reference.moved_notes(about, USUAL_FDR)
    return BriefReport(method.title + about.by_rank, facts, sections, [*doubts, closing], moved)


def _test_columns(about: TableFacts, exp: bool) -> list[list[_Column]]:
    method, evidence = about.method, [_PVALUE, _QVALUE]
    if method.statistic == "F":
        evidence.insert(0, _DF_DENOM)
    if method.statistic is not None:
        evidence.insert(0, ("statistic", method.statistic, _statistic))
    found, moved = [], {each.label for each in about.moved if method.typical}
    for question in about.questions:
        columns = estimate_columns(exp, method) if question.df == 1 else []
        if question.label in moved:
            columns.append(("share_estimate", "as share", text.fold if exp else text.number))
        found.append(columns + evidence)
    return found


def summarise_tests(
    table: pd.DataFrame,
    about: TableFacts,
    top: Any,
    exp: bool,
    fdr: float | None,
    title: str | None,
) -> Report:
    """Summarise the table of a `TaxonTests`."""
    questions, cut = about.questions, USUAL_FDR if fdr is None else fdr
    degrees = sorted({question.df for question in questions})
    passed = f"{int((table['qvalue'] <= cut).sum()):,} with q <= {cut:g}"
    facts = {**about.test_facts, "Null": about.null_for_readers(exp)}
    facts["Test"] += f" on {', '.join(map(str, degrees))} df"
    if "df_denom" in table:
        facts["Test"] += " and each row's own df"
    facts["Correction"] += f"; {count_of(int(table['pvalue'].notna().sum()), 'test')}, {passed}"
    method, sections = about.method, _sections(table, about, _test_columns(about, exp), top, fdr)
    meaning = footnotes.meaning_notes(about, exp)
    meaning += [footnotes.interval_note(method)] * (degrees[0] == 1)
    meaning += footnotes.bound_notes(table, about) + reference.mark_notes(table, about, cut)
    notes = footnotes.cautions(table, about, cut) + _closing_notes(table, about, meaning)
    moved = reference.moved_notes(about, cut)
    null = about.null_for_readers(exp, in_words=True)
    manuscript = Manuscript(title or f"{method.name}s{about.by_rank}", facts | {"Null": null})
    return Report(title or method.title + about.by_rank, facts, sections, notes, moved, manuscript)


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e5 else text.number(value)


def _degrees(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.1f}"


_PVALUE: _Column = ("written_pvalue", "p-value", str)
_DF_DENOM: _Column = ("df_denom", "df", _degrees)
_QVALUE: _Column = ("qvalue", "q-value", text.pvalue)
_PREVALENCE: _Column = ("prevalence", "prev.", "{:.2f}".format)
_EXTRAS: list[_Column] = [("rank", "rank", str), ("samples", "samples", "{:,}".format)]


def estimate_columns(exp: bool, method: Method) -> list[_Column]:
    """Return the columns for an estimate and its interval."""
    write = text.fold if exp else text.number
    columns: list[_Column] = [("estimate", "fold change" if exp else "estimate", write)]
    # An interval that inverts a test owes nothing to the standard error.
    if not exp and not method.inverted:
        columns.append(("se", "se", write))
    if method.alpha is not None:
        columns += [("lower", method.ends[0], write), ("upper", method.ends[1], write)]
    return columns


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
        Advice("top=None shows all.", "--output writes all.") if fdr is None else "",
    )


def _closing_notes(table: pd.DataFrame, about: TableFacts, meaning: list[Note]) -> list[Note]:
    prevalence = Note("prev. is the share of samples in which the taxon was seen.")
    flags = footnotes.flag_notes(table["flag"])
    return [*footnotes.drop_notes(about), *about.method.notes, *meaning, prevalence, *flags]


def _sections(
    table: pd.DataFrame,
    about: TableFacts,
    columns: list[list[_Column]],
    top: Any,
    fdr: float | None,
) -> list[Section]:
    if fdr is not None:
        require_probability("fdr", fdr)
    pieces = footnotes.parts(table, about)
    limit = row_limit(top, [len(part) for part, _ in pieces], fdr)
    names, cut = names_of(about), fdr or USUAL_FDR
    several = len({question.basis for question in about.questions}) > 1
    sections = []
    for (part, own), wanted in zip(pieces, columns, strict=True):
        kept = strongest_first(part if fdr is None else part[part["qvalue"] <= fdr]).iloc[:limit]
        kept = kept.assign(written_pvalue=footnotes.written_pvalues(kept, about))
        shown = [*wanted, _PREVALENCE, *(column for column in _EXTRAS if column[0] in kept)]
        rows = [
            Row(
                names(taxon),
                [(key == "estimate" and where) or write(row[key]) for key, _, write in shown],
                marks,
            )
            for taxon, row, where, marks in zip(
                kept.index,
                kept.to_dict("records"),
                footnotes.only_in(kept, own),
                footnotes.marks(kept, own, cut),
                strict=True,
            )
        ]
        question = own.questions[0]
        heading = question.words.title + f", {question.basis}" * several
        footer = left_out(len(kept), len(part), fdr)
        header = [name for _, name, _ in shown]
        sections.append(Section(heading, header, rows, footer, label=question.label))
    return sections


def summarise_calibration(table: pd.DataFrame, verdict: str, about: TableFacts) -> Report:
    """Set the rates under permutation beside those of a valid test."""
    done = table[table["tested"] > 0]
    failed = f", of which {len(table) - len(done)} gave no p-values" * (len(done) < len(table))
    facts = {
        key: about.facts[key] for key in ("Formula", "Samples", "Taxa", "Clusters", "Constraint")
    }
    facts |= {
        "Test": about.method.name,
        "Null": about.null,
        "Replicates": f"{len(table)}{failed}",
    }
    if len(done):
        for level in LEVELS:
            share = done[f"below_{level}"].mean()
            facts[f"p < {level}"] = f"{share:.2%} of taxa; a valid test gives at most {level:.1%}"
        found = done["discoveries"]
        facts["Discoveries"] = (
            f"in {(found > 0).sum()} of {len(done)} replicates, at most {found.max()} in one; a "
            f"valid test has any in at most {FDR:.0%}"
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
        [scope, *about.notes, *footnotes.drop_notes(about)],
    )
