"""Errors, warnings and the wording that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType
from typing import NamedTuple


class InputError(ValueError):
    """Input that is wrong or ambiguous. The message names the cause and the remedy."""


class NotPermutableError(InputError):
    """A hypothesis that no shuffle of the labels can test."""


class DataWarning(UserWarning):
    """Data were dropped, or are too doubtful to pass without comment."""


class Note(NamedTuple):
    """A remark on an analysis. Its advice is for the analyst, and stays out of manuscripts."""

    finding: str
    advice: str = ""

    @property
    def text(self) -> str:
        """The finding with its advice."""
        return self.finding + " " + self.advice if self.advice else self.finding

    def __str__(self) -> str:
        """Join the two."""
        return self.text


_WITHHELD = ContextVar[list[str] | None]("withheld", default=None)


@contextmanager
def quietly(quiet: bool = True) -> Iterator[list[str]]:
    """Collect this package's warnings in a list, in this thread alone, and raise none.

    Python's own filters would not do, since all threads share them.
    """
    withheld: list[str] = []
    token = _WITHHELD.set(withheld if quiet else _WITHHELD.get())
    try:
        yield withheld
    finally:
        _WITHHELD.reset(token)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (withheld := _WITHHELD.get()) is not None:
        withheld.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("emu_stats."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def examples(labels: Iterable[object], most: int = 5) -> str:
    """Quote the first few labels, and count the rest."""
    listed = list(labels)
    quoted = [repr(str(x)) if isinstance(x, str) else str(x) for x in listed[:most]]
    shown = ", ".join(text if len(text) <= 90 else f"{text[:40]}...{text[-45:]}" for text in quoted)
    return shown + (f" and {len(listed) - most} more" if len(listed) > most else "")


def count_of(number: int, noun: str) -> str:
    """Put a number before a noun, in the plural where needed."""
    plural = {"taxon": "taxa", "more discovery": "more discoveries"}.get(noun, f"{noun}s")
    return f"{number:,} {noun if number == 1 else plural}"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> InputError:
    """Return the error for a name that is not known, listing the nearest ones."""
    wanted = str(name).lower()
    labels = {str(label).lower(): label for label in known}
    containing = sorted((text for text in labels if wanted and wanted in text), key=len)[:5]
    close = difflib.get_close_matches(wanted, labels, n=5, cutoff=0)
    nearest = [labels[text] for text in dict.fromkeys(containing + close)][:5]
    return InputError(f"Unknown {kind} {name!r}. The nearest names are {examples(nearest)}.")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of its choices."""
    listed = list(choices)
    if not isinstance(value, str) or value not in listed:
        raise InputError(f"{name} must be one of {examples(listed, 20)}, not {value!r}.")


def require_probability(name: str, value: float) -> None:
    """Refuse a level outside (0, 1)."""
    if not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.05, not {value!r}.")


def require_share(name: str, value: object) -> None:
    """Refuse a share of samples outside [0, 1], such as a percentage."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a share from 0 to 1, such as 0.1, not {value!r}.")


def require_count(name: str, value: object) -> None:
    """Refuse anything but a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} must be a positive whole number, not {value!r}.")


def optional_import(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("biom", "biom-format")
        raise ImportError(
            f"{purpose} needs {package}. Run 'pip install {package}', "
            f"or install the extra emu_stats[{extra}]."
        ) from error


def one_line(text: str) -> str:
    """Replace line breaks and other control characters by spaces."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
