"""Numbers and names as text, safe in each output format."""

import math
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Hashable, Iterable

NAME_WIDTH = 44

_LATEX = {
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
    **{symbol: f"{{{symbol}}}" for symbol in "[]*`-"},
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\^{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "\u00df": r"\ss{}", "\u00e6": r"\ae{}", "\u00c6": r"\AE{}", "\u00f8": r"\o{}",
    "\u00d8": r"\O{}", "\u0153": r"\oe{}", "\u0152": r"\OE{}", "\u0142": r"\l{}",
    "\u0141": r"\L{}", "\u0131": r"\i{}", "\u2013": "--", "\u2014": "---", "\u2018": "{`}",
    "\u2019": "'", "\u201c": "``", "\u201d": "''", "\u00d7": r"\ensuremath{\times}",
    "\u00b1": r"\ensuremath{\pm}", "\u00b0": r"\ensuremath{^\circ}", "\u2265": r"\ensuremath{\ge}",
    "\u2264": r"\ensuremath{\le}",
}  # fmt: skip
_LATEX_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


def number(value: float) -> str:
    """Write an estimate with three decimals, or three digits if it is tiny or huge."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e4 else f"{value:.2e}"


def fold(log_value: float) -> str:
    """Write the exponential of a value with three significant digits."""
    if not abs(log_value) < 700:
        return f"exp({log_value:.4g})" if math.isfinite(log_value) else number(math.exp(log_value))
    value = float(f"{math.exp(log_value):.3g}")
    return f"{value:#.3g}".rstrip(".") if 1e-3 <= value < 1e3 else f"{value:.2e}"


def pvalue(value: float) -> str:
    """Write a p-value so that it never reads as 0."""
    if math.isnan(value):
        return ""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-3 else f"{value:.4f}" if value < 0.01 else f"{value:.3f}"


def one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def shorten(labels: Iterable[Hashable], width: int = NAME_WIDTH) -> dict[Hashable, str]:
    """Shorten names in the middle, adding a checksum to any that would look alike."""

    def cut(name: str, width: int) -> str:
        if len(name) <= width:
            return name
        # A lineage ends with what is specific about it.
        head = width // 5 if len(re.findall("[;|]", name)) > 1 else width // 2
        return f"{name[:head]}...{name[head + 3 - width :]}"

    names = {label: one_line(str(label)) for label in labels}
    short = {label: cut(name, width) for label, name in names.items()}
    repeats = Counter(short.values())
    for label, name in names.items():
        if repeats[short[label]] > 1:
            short[label] = f"{cut(name, width - 10)} #{zlib.crc32(ascii(label).encode()):08x}"
    return short


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r\n]", text) else text


def latex_text(text: str) -> str:
    """Escape text for pdflatex without extra packages, and let long words break."""
    pieces, run = [], 0
    for character in unicodedata.normalize("NFC", one_line(text)):
        run = 0 if character == " " else run + 1
        pieces.append(_latex_character(character))
        if run >= (9 if character.isupper() else 14) or (run >= 4 and character in ";|_/"):
            pieces.append(r"\allowbreak{}")
            run = 0
    return "".join(pieces)


def _latex_character(character: str) -> str:
    if character in _LATEX or character.isascii():
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if base.isascii() and base.isalpha() and marks and all(m in _LATEX_ACCENTS for m in marks):
        for mark in marks:
            base = f"\\{_LATEX_ACCENTS[mark]}{{{base}}}"
        return base
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(base, "")):
        letter = greek[2].lower().replace("lamda", "lambda")
        letter = letter if greek[1] == "SMALL" else letter.title()
        if letter in _GREEK_CAPITALS or (
            letter.islower() and base <= "\u03c9" and letter != "omicron"
        ):
            return f"\\ensuremath{{\\{letter}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
