"""Numbers and names as text, safe in each output format."""

import math
import re
import zlib
from collections import Counter
from collections.abc import Hashable, Mapping

SHORT_NAME, MEDIUM_NAME = 44, 64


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


def shorten(names: Mapping[Hashable, str], width: int) -> dict[Hashable, str]:
    """Shorten names in the middle, adding a checksum to any that would look alike."""

    def cut(name: str, width: int) -> str:
        if len(name) <= width:
            return name
        # A lineage ends with what is specific about it.
        head = width // 5 if len(re.findall("[;|]", name)) > 1 else width // 2
        return f"{name[:head]}...{name[head + 3 - width :]}"

    names = {label: one_line(name) for label, name in names.items()}
    short = {label: cut(name, width) for label, name in names.items()}
    repeats = Counter(short.values())
    for label, name in names.items():
        if repeats[short[label]] > 1:
            short[label] = f"{cut(name, width - 10)} #{zlib.crc32(ascii(label).encode()):08x}"
    return short


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r\n]", text) else text
