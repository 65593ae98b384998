"""Numbers and names as text, safe in each output format."""

import math
import re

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


def one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r\n]", text) else text
