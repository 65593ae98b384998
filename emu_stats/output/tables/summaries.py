"""The content of summaries: which rows, columns and notes they show."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import Advice, InputError, Note, count_of, require_probability
from ...inference.diagnostics.calibration import FDR, LEVELS
from ...inference.diagnostics.discovery_data import DiscoveryData, KeptData, with_drivers
from ...inference.methods.cautions import USE_JACKKNIFE
from ...inference.methods.coefficients import summary_frame
from ...inference.methods.corrections import qvalues
from ...inference.methods.records import Procedure
from ...inference.methods.running import Tested, strongest_first
from ...inference.methods.wald import wald_cautions
from ...inference.questions.centred_fit import CentredFit
from ..wording import footnotes, paragraphs, reference
from ..wording.paragraphs import USUAL_FDR
from ..wording.table_facts import TableFacts, describe_fit, rows_of
from . import columns as col
from .render import BriefReport, Manuscript, Report
from .section import Row, Section, names_of

# By default, tables of up to this many rows in all are shown whole.
_WHOLE_ROWS, _AUTO_ROWS = 100, 60
# A brief summary shows this many discoveries, or without any, this many leads.
BRIEF_ROWS, _LEADS = 30, 5
_WALD_CAUTION = Note("Wald p-values are too small, intervals too narrow.", USE_JACKKNIFE)
_NOT_CONVERGED = Note("The fit did not converge. Do not rely on these results.")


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
    evidence = [col.statistic_column("z", "z")]
    if jackknifed:
        evidence = [col.statistic_column("z", "t"), col.DF_DENOM]
    columns = [*col.estimate_columns(exp, method), *evidence, col.PVALUE]
    tested = [(each, Tested(frame.xs(each.hypothesis.label))) for each in estimands]
    if estimands and (jackknifed or fdr is not None):
        frame = pd.concat([with_drivers(*each) for each in tested]).set_axis(frame.index)
        frame["qvalue"] = frame["pvalue"].groupby(level=0).transform(qvalues, "fdr_bh")
        about = replace(about, correction="fdr_bh", by_term=True)
        columns.append(col.QVALUE)
    shown = _shown_rows(frame, about, top, fdr)
    data = [DiscoveryData(centred, *each) for each in tested]
    footers = _footers(shown, frame, about, fdr)
    sections = _sections(shown, about, [columns] * len(estimands), footers, fdr, exp, data)

    cautions = [*about.notes, *footnotes.condition_notes(about.questions)]
    if "qvalue" in frame:
        cautions += footnotes.influence_notes(shown, about, fdr or USUAL_FDR)
    # The paper's intervals have their caution at the top.
    intervals = Note(f"Intervals are {method.interval}s.")
    if jackknifed:
        intervals = footnotes.interval_note(method)
    key: dict[Note, tuple[str, ...]] = dict.fromkeys(footnotes.meaning_notes(about, exp), ())
    key[intervals] = ("lower", "upper")
    if not estimands:
        nothing = (
            "Every design column involves the intercept, which is confounded with detection "
            "effects. Test differences between levels, or add a covariate."
        )
        key = {Note(nothing): ()}
    leading = reference.moved_notes(about)
    if not jackknifed:
        leading.insert(0, _WALD_CAUTION)
    subject = f"changes in true abundance{about.by_rank}"
    notes, manuscript = _notes(shown, about, cautions, key, title or f"fold {subject}")
    return Report(
        title or f"Fold {subject}", about.test_facts, sections, notes, leading, manuscript
    )


def summarise_briefly(table: pd.DataFrame, about: TableFacts) -> Report:
    """Show the table with only what a reader needs first. A brief one has only the discoveries."""
    method, whole, exp = about.method, about.counted(table), about.brief
    found = whole[whole["qvalue"] <= USUAL_FDR]
    if about.brief:
        shown = _strongest_discoveries(table)
        footers = [
            Note(f"and {count_of(len(every) - len(own), 'more discovery')}")
            if len(own) < len(every)
            else Note("")
            for (own, _), (every, _) in zip(
                footnotes.parts(shown, about), footnotes.parts(found, about), strict=True
            )
        ]
    else:
        shown = _shown_rows(table, about, "auto", None)
        footers = _footers(shown, table, about, None)
    sections = _sections(shown, about, _test_columns(about, exp), footers, None, exp)
    sections = [each._replace(label="") for each in sections if each.rows or not about.brief]

    tested = count_of(int(whole["pvalue"].notna().sum()), "test")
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
        facts["Found"] += f", so these are only leads. {paragraphs.reach(whole, about, USUAL_FDR)}"
    elif about.brief and len(shown) < len(found):
        facts["Found"] += f"; {len(shown):,} are shown"
    bases = " or ".join(dict.fromkeys(question.brief_basis for question in about.questions))
    scale = "Fold changes" if exp else "Estimates are natural logs of fold changes. They"
    meaning = f"{scale} are {bases}."
    if method.single and not method.intervals_hold:
        meaning += " These Wald intervals are often too narrow."
    closing = Note(
        meaning, Advice("summary() has the full account.", "--report writes the full account.")
    )
    doubts = footnotes.doubts(table, about) + footnotes.condition_notes(about.questions)
    moved = reference.moved_notes(about, USUAL_FDR)
    manuscript = Manuscript(f"{method.name}s{about.by_rank}", facts)
    return BriefReport(
        method.title + about.by_rank, facts, sections, [*doubts, closing], moved, manuscript
    )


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


def _test_columns(about: TableFacts, exp: bool) -> list[list[col.Column]]:
    method, evidence = about.method, [col.PVALUE, col.QVALUE]
    if method.statistic == "F":
        evidence.insert(0, col.DF_DENOM)
    if method.statistic is not None:
        evidence.insert(0, col.statistic_column("statistic", method.statistic))
    found, moved = [], {each.label for each in about.moved if method.typical}
    for question in about.questions:
        columns = col.estimate_columns(exp, method) if question.df == 1 else []
        if question.label in moved:
            columns.append(col.share_column(exp))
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
    method, whole, cut = about.method, about.counted(table), USUAL_FDR if fdr is None else fdr
    shown = _shown_rows(table, about, top, fdr)
    footers, columns = _footers(shown, table, about, fdr), _test_columns(about, exp)
    sections = _sections(shown, about, columns, footers, fdr, exp, about.discoveries)

    degrees = sorted({question.df for question in about.questions})
    passed = f"{int((whole['qvalue'] <= cut).sum()):,} with q <= {cut:g}"
    facts = {**about.test_facts, "Null": about.null_for_readers(exp)}
    facts["Test"] += f" on {', '.join(map(str, degrees))} df"
    if "df_denom" in table:
        facts["Test"] += " and each row's own df"
    facts["Correction"] += f"; {count_of(int(whole['pvalue'].notna().sum()), 'test')}, {passed}"

    key: dict[Note, tuple[str, ...]] = dict.fromkeys(footnotes.meaning_notes(about, exp), ())
    if method.single:
        key[footnotes.interval_note(method, shown)] = ("lower", "upper")
    key |= dict.fromkeys(footnotes.bound_notes(shown, about), ("pvalue",))
    key |= dict.fromkeys(reference.mark_notes(shown, about, cut), ())
    cautions = footnotes.cautions(shown, replace(about, whole=whole), cut)
    notes, manuscript = _notes(
        shown, about, cautions, key, title or f"{method.name}s{about.by_rank}"
    )
    null = about.null_for_readers(exp, in_words=True)
    manuscript = manuscript._replace(facts=facts | {"Null": null})
    moved = reference.moved_notes(about, cut)
    return Report(title or method.title + about.by_rank, facts, sections, notes, moved, manuscript)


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


def _notes(
    shown: pd.DataFrame,
    about: TableFacts,
    cautions: list[Note],
    key: dict[Note, tuple[str, ...]],
    title: str,
) -> tuple[list[Note], Manuscript]:
    """List the analyst's notes, and a manuscript's. The ``key`` has the columns that each explains.

    A manuscript does without what its methods section says.
    """
    prevalence = Note("prev. is the share of samples in which the taxon was seen.")
    key = (
        key | {prevalence: ("prevalence",)} | dict.fromkeys(footnotes.flag_notes(shown["flag"]), ())
    )
    manuscript = Manuscript(
        title,
        about.test_facts,
        notes=[*cautions, *about.method.limits, *key],
        explained={note: columns for note, columns in key.items() if columns},
        vital=[] if about.converged else [_NOT_CONVERGED],
    )
    return [*cautions, *footnotes.drop_notes(about), *about.method.notes, *key], manuscript


def _shown_rows(
    table: pd.DataFrame, about: TableFacts, top: Any, fdr: float | None
) -> pd.DataFrame:
    """Choose the strongest rows of each question."""
    if fdr is not None:
        require_probability("fdr", fdr)
    limit = row_limit(top, [len(part) for part, _ in footnotes.parts(table, about)], fdr)
    if fdr is not None and len(table):
        table = table[table["qvalue"] <= fdr]
    ordered = strongest_first(table)
    if limit is None or table.index.nlevels == 1:
        return ordered.iloc[:limit]
    return ordered.groupby(level=0, sort=False).head(limit)


def _footers(
    shown: pd.DataFrame, table: pd.DataFrame, about: TableFacts, fdr: float | None
) -> list[Note]:
    """Say how many of each question's rows are left out."""
    footers = []
    for part, own in footnotes.parts(table, about):
        size, total = len(rows_of(shown, own.questions[0].label)), len(own.counted(part))
        if len(part) < total:
            footers.append(Note(f"Showing a selection of {size:,} of {total:,} taxa."))
        else:
            footers.append(left_out(size, total, fdr))
    return footers


def _sections(
    shown: pd.DataFrame,
    about: TableFacts,
    columns: list[list[col.Column]],
    footers: list[Note],
    fdr: float | None,
    exp: bool,
    data: Sequence[DiscoveryData | KeptData] = (),
) -> list[Section]:
    """Make a table of each question's rows. Its ``data`` give the columns of the groups."""
    names, sections = names_of(about), []
    several = len({question.basis for question in about.questions}) > 1
    for (part, own), wanted, footer in zip(
        footnotes.parts(shown, about), columns, footers, strict=True
    ):
        part, question = strongest_first(part), own.questions[0]
        printed = [*wanted, col.PREVALENCE, *(each for each in col.EXTRAS if each.key in part)]
        cells = {each.key: [*map(each.write, part[each.key])] for each in printed}
        cells["pvalue"] = footnotes.written_pvalues(part, about)
        if "estimate" in cells:
            absences = zip(footnotes.only_in(part, own), cells["estimate"], strict=True)
            cells["estimate"] = [where or number for where, number in absences]
        marks = footnotes.marks(part, own, fdr or USUAL_FDR)
        rows = [
            Row(names(taxon), [each[k] for each in cells.values()], marks[k])
            for k, taxon in enumerate(part.index)
        ]
        groups = [
            each.groups_of(part.index.intersection(each.tested))
            for each in data
            if each.label == question.label
        ]
        others = [part.drop(columns=list(cells))]
        if groups:
            others.append(pd.concat(groups).reindex(part.index))
        spare = [(col.spare_column(str(k), exp), v) for each in others for k, v in each.items()]
        heading = f"{question.words.title}, {question.basis}" if several else question.words.title
        label = "" if question.label_misleads else question.label
        sections.append(Section(heading, printed, rows, footer, label=label, spare=spare))
    return sections


def summarise_calibration(table: pd.DataFrame, verdict: str, about: TableFacts) -> Report:
    """Set the rates under permutation beside those of a valid test."""
    done = table[table["tested"] > 0]
    failed = (
        f", of which {len(table) - len(done)} gave no p-values" if len(done) < len(table) else ""
    )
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
