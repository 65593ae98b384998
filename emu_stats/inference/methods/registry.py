"""The kinds of test by name. Each loads on first use, so the command lists them at once."""

from dataclasses import fields
from importlib import import_module
from typing import Any

from ...exceptions import InputError, require_choice

METHODS = ("score", "shift", "permutation", "wald")


def options_of(method: str) -> list[str]:
    """List the options that the named test takes."""
    return [each.name for each in fields(_kind(method))]


def make_test(method: str, **options: Any) -> Any:
    """Return the named `Test`. An option that it does not take is refused, unless it is None."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() - set(options_of(method)):
        raise InputError(f"The {method} test takes no {name}.")
    return _kind(method)(**given)


def _kind(method: str) -> Any:
    require_choice("method", method, METHODS)
    return getattr(import_module(f".{method}", __package__), f"{method.title()}Test")
