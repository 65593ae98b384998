"""What the titles of rows and columns mean, in every format."""

import re
from collections.abc import Callable, Sequence

from .lineages import rank_named

SAMPLE_ID = re.compile(r"(# ?)?(sample[ _.-]?(id|name)?s?|id)|index|unnamed: 0", re.IGNORECASE)
TAXON_ID = re.compile(
    r"(# ?)?((otu|asv|feature|taxon)[ _.-]?(id)?|taxa|taxonomy|clade_name|species|gene family)"
    r"|#name|# ?pathway|#classification",
    re.IGNORECASE,
)
# The columns of samples, of taxa and of counts in a long table. Those with "file" are sylph's.
SAMPLE_COLUMN = re.compile(f"{SAMPLE_ID.pattern}|sample_file", re.IGNORECASE)
TAXON_COLUMN = re.compile(f"{TAXON_ID.pattern}|taxonomy_id|genome_file", re.IGNORECASE)
COUNT = re.compile(
    r"counts?|n|reads|n_?reads|read[ _]?counts?|(sequence_)?abundance|value|freq|new_est_reads",
    re.IGNORECASE,
)
# Titles that a number among the covariates often has, and a taxon never.
USUAL_COVARIATE = re.compile(
    r"(age|bmi|ph|sex|gender|weight|height|dose|day|week|month|year|time|visit|batch|subject|cage"
    r"|reads|depth|temp|temperature|salinity|volume)(s|point|[ _.-].*)?",
    re.IGNORECASE,
)
TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
# mothur's tally of its own columns, and HTSeq's of the reads that it did not count.
TAXON_COUNT = re.compile(r"num(otus|asvs|phylos|phylotypes|repseqs)", re.IGNORECASE)
UNCOUNTED = re.compile("__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)")
TAXONOMY = re.compile(
    r"taxonomy|(consensus ?|id_|rank_)?lineage|(ncbi_tax_|clade_tax)id|additional_species",
    re.IGNORECASE,
)
# Numbers that describe a feature, as genome, gene and profiling tools title them.
_DESCRIPTION = re.compile(
    r"((gene|genome|contig|seq(uence)?|eff(ective)?)[ _.]?)?(len|length|size)|start|end|stop"
    r"|(ncbi[ _.]?)?tax(on(omy)?)?[ _.]?id|confidence|gc([ _.]?content)?|completeness"
    r"|contamination|(percent[ _.]?)?identity|pident|e.?value|clade",
    re.IGNORECASE,
)


def is_id_title(title: object) -> bool:
    """Recognise a usual title of a column of labels."""
    return bool(SAMPLE_ID.fullmatch(str(title)) or TAXON_ID.fullmatch(str(title)))


def describes_rows(title: object) -> bool:
    """Recognise the title of a column that holds no counts, even if it holds numbers."""
    text = str(title)
    # Most taxa are numbered, and none of these titles is.
    if text[-1:].isdigit():
        return False
    return bool(TAXONOMY.fullmatch(text) or _DESCRIPTION.fullmatch(text) or rank_named(text))


def label_column(
    titles: Sequence[object], distinct: Callable[[int], bool], first_serves: bool
) -> int | None:
    """Find the column that labels a table whose rows are only numbered.

    It has a usual title and ``distinct`` values. Failing that, it is the first, if that may serve.
    """
    for k, title in enumerate(titles):
        later = k and str(title).lower() in ("species", "taxonomy", "index")
        if is_id_title(title) and not later and distinct(k):
            return k
    return 0 if first_serves and len(titles) and distinct(0) else None
