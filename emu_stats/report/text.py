"""Numbers and taxa's names as text, safe in each output format."""

import math
import re
import zlib
from collections import Counter
from collections.abc import Hashable, Mapping
from html import escape
from itertools import takewhile

from ..errors import one_line
from ..study.lineages import name_in, parts_of, rank_of

# A log fold change within these limits needs further digits, or it would read as none.
_NEGLIGIBLE, _SLIGHT = 1e-9, 0.05


def number(value: float) -> str:
    """Write an estimate with three decimals, or three digits if it is tiny or huge."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"


def slight_decimals(log_value: float) -> int | None:
    """For a fold change near 1, return the decimals that show two digits of its distance."""
    if not _NEGLIGIBLE <= abs(log_value) < _SLIGHT:
        return None
    return 1 - math.floor(math.log10(abs(math.expm1(log_value))) + 1e-6)


def fold(log_value: float) -> str:
    """Write the exponential of a value with three significant digits, or more if it is near 1."""
    if decimals := slight_decimals(log_value):
        return f"{math.exp(log_value):.{decimals}f}"
    if log_value == -math.inf:
        return "0"
    if not abs(log_value) < 700:
        return f"exp({log_value:.4g})" if math.isfinite(log_value) else number(math.exp(log_value))
    value = float(f"{math.exp(log_value):.3g}")
    return f"{value:#.3g}".rstrip(".") if 1e-3 <= value < 1e3 else f"{value:.2e}"


def times(log_change: float) -> str:
    """Write the size of a change, such as "150-fold". No table can measure a huge one."""
    if abs(log_change) > math.log(1e5):
        return "more than 100,000-fold"
    return f"{float(f'{math.exp(abs(log_change)):.2g}'):,.10g}-fold"


def pvalue(value: float, bound: bool = False) -> str:
    """Write a p-value so that it never reads as 0. A ``bound`` is rounded up."""
    if math.isnan(value):
        return ""
    if value < 1e-300:
        return "<1e-300"
    if bound:
        digit = 10.0 ** (math.floor(math.log10(value)) - 1)
        return "<" + pvalue(math.ceil(value / digit - 1e-9) * digit)
    return f"{value:.1e}" if value < 1e-3 else f"{value:.4f}" if value < 0.01 else f"{value:.3f}"


def share(value: float) -> str:
    """Write a share of the reads as a percentage with two significant digits."""
    if math.isnan(value) or value == 0:
        return "" if value else "0%"
    return f"{100 * value:.{max(0, -1 - math.floor(math.log10(value)))}f}%"


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r\n]", text) else text


def html_cell(text: str, kind: str = "td", **attributes: str | None) -> str:
    """Write a cell, in which a user's text stays text. ``data_value`` is spelt ``data-value``."""
    named = {k.strip("_").replace("_", "-"): v for k, v in attributes.items() if v is not None}
    given = (f' {name}="{escape(value)}"' for name, value in named.items())
    return f"<{kind}{''.join(given)}>{escape(text)}</{kind}>"


def html_table(attributes: str, caption: str, rows: list[list[str]]) -> str:
    """Write a table from rows of `html_cell`."""
    lines = [f"<table {attributes}>", html_cell(caption, "caption")]
    return "\n".join([*lines, *(f"<tr>{''.join(cells)}</tr>" for cells in rows), "</table>"])


SHORT_NAME, MEDIUM_NAME = 44, 64
# As in "Parvimonas micra [ref_mOTU_v2_1145]" and "Blautia (ASV12)".
_WITH_ID = re.compile(r"(.{6,}?) (\[[^\[\]]+\]|\([^()\s]*\d[^()\s]*\))")
_RANKS_APART = re.compile(r"(?<=[;|])")
_LEAST_WORDS = 12
_GENUS = re.compile(r"(?!Candidatus|Un(cl|cu|kn|id|as))[A-Z][a-z]{2,}(?<!aceae)(?<!ales)(?<!idae)")
# Both words of a binomial end as Latin ones do, and "Immune cells" does not.
_LATIN_GENUS = r"[A-Z][a-z]{2,}(?:a|o|x|[aeinuy]s|ps|um|er|or|on|en)"
_LATIN_EPITHET = r"[a-z]{2,}(?:[aeiox]|[aeinuy]s|ps|um|er|or|on|en)(?<!cytes)(?<!phages)"
_BINOMIAL = re.compile(
    rf"\[?{_LATIN_GENUS}\]?[ _](sp\.|{_LATIN_EPITHET}(?:/[a-z]{{4,}})*)(?![a-z])"
)
_NO_EPITHET = re.compile(
    r"sp\.|bacterium|archaeon|species|group|clade|cluster|complex|un.*|incertae|sensu"
)


def shorten(names: Mapping[Hashable, str], width: int, brief: bool = False) -> dict[Hashable, str]:
    """Cut names so that no two look alike. If ``brief``, catalogue IDs go even where they fit."""
    names = {label: one_line(name) for label, name in names.items()}
    split = {label: _WITH_ID.fullmatch(name) for label, name in names.items()}
    times = Counter(parts[1] if parts else names[k] for k, parts in split.items())
    short = {}
    for label, parts in split.items():
        name = names[label]
        if parts is None or (len(name) <= width and not (brief and name.endswith("]"))):
            short[label] = _cut(name, width)
        elif times[parts[1]] == 1 and len(parts[1]) <= width:
            short[label] = parts[1]
        else:
            room = max(width - len(parts[2]) - 1, _LEAST_WORDS)
            short[label] = f"{_cut(parts[1], room)} {parts[2]}"
    repeats = Counter(short.values())
    for label, name in names.items():
        if repeats[short[label]] > 1:
            short[label] = f"{_cut(name, width - 10)} #{zlib.crc32(ascii(label).encode()):08x}"
    return short


def latin_words(name: str, lineage: str, by_genus: bool) -> frozenset[str]:
    """Find a genus and a species in a name, by its lineage or by the form of a binomial.

    A single word is taken for a genus only on evidence: a prefix, a family above it, or its rank.
    """
    parts = parts_of(lineage) if lineage else []
    names = [name_in(part) or "" for part in parts]
    genera = [
        k
        for k, part in enumerate(parts)
        if rank_of(part) == "genus" or (k and names[k - 1].rstrip("]").endswith("aceae"))
    ]
    candidates = [" ".join(names[genera[0] : genera[0] + 2])] if genera else []
    candidates += [name] if by_genus or _BINOMIAL.match(name) else []
    words: set[str] = set()
    for each in candidates:
        genus, *rest = re.findall(r"[A-Za-z]+\.?", each) or [""]
        if _GENUS.fullmatch(genus):
            epithets = takewhile(
                lambda k: not _NO_EPITHET.fullmatch(k), (k for k in rest if k != genus)
            )
            words |= {genus, *[k for k in takewhile(str.islower, epithets) if len(k) > 3][:2]}
    return frozenset(words)


def _cut(name: str, width: int) -> str:
    if len(name) <= width:
        return name
    if len(ranks := _RANKS_APART.split(name.rstrip("; "))) > 2:
        # A lineage ends with what is specific about it.
        while len(ranks) > 1 and len("".join(ranks)) > width - 3:
            ranks.pop(0)
        return "..." + _cut("".join(ranks).strip(), width - 3)
    start = name[: width - 3]
    if name[width - 3] != " " and " " in start:
        words, _, last = start.rpartition(" ")
        # A plain word may be cut short, and one with digits is an ID.
        whole = name[len(words) + 1 :].partition(" ")[0]
        start = start if whole.isalpha() and len(last) > 2 else words
    return f"{start.rstrip(' ,')}..."
