"""What is doubtful about a study that passed every check, as findings with their advice."""

from collections import Counter
from collections.abc import Iterator
from itertools import product, takewhile
from typing import Any

import numpy as np

from ..exceptions import Note, count_of, examples, in_python
from .counts import artefacts as table
from .formulas.design import Design, Factor
from .frames import ERROR_CODES, INSDC_MISSING, loose_spelling
from .study import Study

_SLIP_ADVICE = "If they are the same, correct the spelling."
_BLANK_ADVICE = "Correct it, or make it missing."
# A level is rare with at most this many samples, or this share of another's.
RARE_SAMPLES, RARE_SHARE = 2, 0.1
# Shorter names differ by one letter on purpose.
SHORTEST_SLIP = 4


def artefacts(study: Study) -> list[Note]:
    """List what would mislead every test."""
    Y, X = study.counts, study.design.matrix
    labels = [
        f"{taxon} {lineage}".strip()
        for taxon, lineage in zip(
            study.taxa.tolist(), study.lineages or [""] * Y.shape[1], strict=True
        )
    ]
    blocks = table.disjoint_blocks(Y > 0, X, study.samples.tolist())
    found = [
        (table.pseudocount(Y), table.PSEUDOCOUNT_ADVICE),
        blocks,
        None if blocks else (table.two_markers(Y, X, labels), table.MARKERS_ADVICE),
        None if study.clusters is not None else _technical_replicates(study),
        *((slip, _SLIP_ADVICE) for slip in _slips(study.design)),
        *((code, _BLANK_ADVICE) for code in _error_codes(study.design)),
        *_missing_as_levels(study),
    ]
    return [Note(finding, advice) for finding, advice in filter(None, found) if finding]


def _technical_replicates(study: Study) -> Note | None:
    """Notice ``m1_rep1`` and ``m1_rep2``. With a stem for each group, they are the experiment's."""
    if (stems := table.replicated_stems(study.samples)) is None:
        return None
    X, codes = study.design.matrix, np.unique(stems, return_inverse=True)[1]
    alike = len(np.unique(np.column_stack([codes, X]), axis=0)) == codes.max() + 1
    if not alike or codes.max() + 1 < 2 * X.shape[1]:
        return None
    twins = study.samples[codes == np.bincount(codes).argmax()]
    return Note(
        "Some samples are named as replicates, but taken as independent.",
        f"For example: {examples(twins, 2)}. " + table.REPLICATES_ADVICE,
    )


def _error_codes(design: Design) -> Iterator[str]:
    for factor in design.factors.values():
        if codes := [level for level in factor.levels or () if level in ERROR_CODES]:
            yield f"The level {examples(codes)} of {factor.short_name!r} is a spreadsheet's error."


def _missing_as_levels(study: Study) -> Iterator[Note]:
    """Ask about the sequence archives' words for a missing value, where they make a group."""
    used: list[tuple[str, Any, Any]] = [
        ("level", factor.short_name, factor.levels) for factor in study.design.factors.values()
    ]
    for kind, name, values in [*used, ("cluster", study.cluster_name, study.cluster_labels)]:
        if terms := [k for k in values or () if INSDC_MISSING.fullmatch(str(k))]:
            yield Note(
                f"In {name or 'groups'!r}, {examples(terms)} is taken as a {kind}, though the "
                "sequence archives (INSDC) write that for a missing value.",
                "Is it missing? Then blank those cells"
                + in_python(f", as with samples.replace({terms}, None)")
                + ". If it is a real group, rename it.",
            )


def _slips(design: Design) -> Iterator[str]:
    for factor in design.factors.values():
        sizes = Counter((factor.levels or [])[code] for code in factor.codes or ())
        rare = [
            k for k, size in sizes.items() if size <= max(RARE_SAMPLES, RARE_SHARE * sizes.total())
        ]
        usual = [k for k, size in sizes.items() if size > RARE_SAMPLES]
        for slip, meant in product(rare, usual):
            few = sizes[slip] <= max(min(RARE_SAMPLES, sizes[meant] / 2), RARE_SHARE * sizes[meant])
            if few and _one_slip_apart(slip, meant):
                baseline = ""
                if _is_baseline(design, factor, slip):
                    baseline = " It is the baseline, with which all other levels are compared."
                yield (
                    f"The level {slip!r} of {factor.short_name!r} has "
                    f"{count_of(sizes[slip], 'sample')}, and is one slip from {meant!r}, which has "
                    f"{sizes[meant]:,}.{baseline}"
                )


def _one_slip_apart(first: str, second: str) -> bool:
    """Recognise a letter lost, added, changed or swapped, but not the last of "site A"."""
    a, b = loose_spelling(first), loose_spelling(second)
    if a == b or max(len(a), len(b)) < SHORTEST_SLIP or abs(len(a) - len(b)) > 1:
        return False
    head = _shared_start(a, b)
    tail = _shared_start(a[head:][::-1], b[head:][::-1])
    ours, theirs = a[head : len(a) - tail], b[head : len(b) - tail]
    one = max(len(ours), len(theirs)) == 1 or (len(ours) == 2 and ours == theirs[::-1])
    tag = not tail and (second[-1].isupper() or first[-1].isupper() or not a[head - 1].isalpha())
    return one and (ours + theirs).isalpha() and not (tag and not second.isupper())


def _shared_start(a: str, b: str) -> int:
    return sum(1 for _ in takewhile(bool, map(str.__eq__, a, b)))


def _is_baseline(design: Design, factor: Factor, level: str) -> bool:
    own = [column for column in design.columns if f"{factor.name}[T." in column]
    return bool(own) and not any(f"[T.{level}]" in column for column in own)
