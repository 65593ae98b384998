"""Each release's signatures and flags are recorded in tests/data, and must keep working."""

import inspect
import json
from operator import attrgetter

import pytest

import emu_stats
from emu_stats.cli_flags import make_parser

from .studies import DATA

RELEASES = [json.loads(path.read_text()) for path in sorted(DATA.glob("released_*.json"))]
NAMES = [item for release in RELEASES for item in release["names"].items()]


def breaks(function, released):
    """List the ways in which a call written against the released parameters could now fail."""
    now = {k: p for k, p in inspect.signature(function).parameters.items() if k != "self"}
    found = []
    for position, (name, kind, *default) in enumerate(released):
        if name not in now:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and (now[name].kind.name, list(now)[position]) != (kind, name):
            found.append(f"{name} has moved")
        elif default and repr(now[name].default) != default[0]:
            found.append(f"{name} has another default")
    known = {name for name, *_ in released}
    return found + [
        f"{k} is required" for k, p in now.items() if k not in known and p.default is p.empty
    ]


@pytest.mark.parametrize(("name", "released"), NAMES, ids=[name for name, _ in NAMES])
def test_released_calls_still_work(name, released):
    found = attrgetter(name)(emu_stats)
    assert released is None or breaks(found, released) == []


def test_breaks_are_noticed():
    released = [["a", "POSITIONAL_OR_KEYWORD"], ["b", "KEYWORD_ONLY", "1"], ["c", "KEYWORD_ONLY"]]
    expected = ["a has moved", "b has another default", "c is gone", "new is required"]
    assert breaks(lambda new, a, b=2: None, released) == expected


@pytest.mark.parametrize(("key", "run"), [("flags", False), ("run flags", True)])
def test_released_flags_still_work(key, run):
    actions = make_parser(run)._actions
    now = {flag: repr(each.default) for each in actions for flag in each.option_strings}
    released = [item for release in RELEASES for item in release.get(key, {}).items()]
    assert released
    assert set(released) <= now.items()
