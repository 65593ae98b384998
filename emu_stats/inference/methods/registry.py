"""The kinds of test by name. Each loads on first use, so the command lists them at once."""

from dataclasses import fields
from importlib import import_module
from typing import Any

from ...exceptions import InputError, require_choice

METHODS = ("score", "shift", "permutation", "wald")


class _Unchosen(str):
    """A default, which can be told from the same text that a user passed."""


SCORE: str = _Unchosen("score")


def chosen_method(method: str, pool: bool) -> str:
    """Let ``pool=True`` choose the shift test, unless the user named another."""
    if pool and method != "shift" and method is not SCORE:
        raise InputError(
            f"Only the shift test can be pooled, not {method!r}. Leave out method or pool."
        )
    return "shift" if pool else method


def options_of(method: str) -> list[str]:
    """List the options that the named test takes."""
    names = [each.name for each in fields(_kind(method))]
    return [*names, "pool"] if method == "shift" else names


def make_test(method: str, **options: Any) -> Any:
    """Return the named `Test`. An option that it does not take is refused, unless it is None."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(options_of(method)):
        raise InputError(f"The {method} test takes no {name}.")
    pool = given.pop("pool", False)
    return _kind(method, pool)(**given)


def _kind(method: str, pool: bool = False) -> Any:
    require_choice("method", method, METHODS)
    name = "PooledShiftTest" if pool else f"{method.title()}Test"
    return getattr(import_module(f".{method}", __package__), name)
