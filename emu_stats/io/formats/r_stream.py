"""R's serialization format, as a tree of nodes. Nothing in it is run.

A file is one stream, so every part must be passed to reach the next: byte code, environments and
raw vectors too. The Python libraries for this format stop at some of those, which phyloseq objects
and fitted models hold. The format is described in "R Internals", section 1.8.
"""

import codecs
import re
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..text.source import Limits

SIGNATURE = re.compile(
    rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n)"
)
MISSING_INTEGER = -(2**31)

_NUMBERS = {10: ("logical", "i4"), 13: ("integer", "i4"), 14: ("double", "f8"), 24: ("raw", "u1")}
_CHAINS = {2: "pairlist", 3: "function", 5: "promise", 6: "call", 17: "dots"}
_SYMBOL, _ENVIRONMENT, _TEXT, _COMPLEX, _CHARACTER, _LIST, _EXPRESSION = 1, 4, 9, 15, 16, 19, 20
_BYTE_CODE = 21
_POINTER = 22
_WEAK_REFERENCE = 23
_S4 = 25
_COMPACT = 238
_NULL = 254
_REFERENCE = 255
_PRIMITIVES, _NAMED_ELSEWHERE, _CONSTANTS = (7, 8), (247, 248, 249), (241, 242, 250, 251, 252, 253)
# In byte code: a call that is referred to again, such a reference, and calls with attributes.
_SHARED, _SHARED_AGAIN, _WITH_ATTRIBUTES = 244, 243, (239, 240)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1, _UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_WESTERN = re.compile("1252|8859-15?$|latin|ansi|ascii", re.IGNORECASE)
_WORD = re.compile(rb"\s*(\S+)")


@dataclass(eq=False)
class Node:
    """One R object. A list or a pairlist holds nodes, and text holds str, None or bad bytes."""

    kind: str
    value: Any = None
    attributes: dict[str, "Node"] = field(default_factory=dict)
    # The items of a pairlist that have names, or the variables of an environment.
    named: dict[str, "Node"] = field(default_factory=dict)


# Yields the reading of each part, and is sent that part, so that nesting needs no recursion.
_Reading = Generator[Any, Node, Node]


def parse(content: bytes, limits: Limits) -> Node:
    """Return the object in unpacked content. A workspace is a pairlist."""
    stack, node = [_Stream(content, limits).item()], None
    while stack:
        try:
            stack.append(stack[-1].send(node))  # type: ignore[arg-type]
            node = None
        except StopIteration as finished:
            stack.pop()
            node = finished.value
    return node  # type: ignore[return-value]


class _Stream:
    def __init__(self, content: bytes, limits: Limits) -> None:
        self._limits, self._counts = limits, {"objects": 0, "texts": 0}
        self._content, self._seen = content, list[Node]()
        start = SIGNATURE.match(content).start(2)  # type: ignore[union-attr]
        self._order = {b"X": ">", b"B": "<"}.get(content[start : start + 1])
        self._position, self._encoding = start + 2, "utf-8"
        if self._numbers("i4", 3)[0] == 3:
            self._encoding = self._bytes(self._integer()).decode()

    def item(self, flags: int | None = None) -> _Reading:
        flags = self._integer() if flags is None else flags
        code = flags & 255
        self._count("objects", 1)
        if code == _REFERENCE:
            return self._seen[(flags >> 8 or self._integer()) - 1]
        if code == _NULL or code in _CONSTANTS:
            return Node("NULL")
        if code in _CHAINS:
            return (yield self._chain(flags))
        if code in (_SYMBOL, _ENVIRONMENT, *_NAMED_ELSEWHERE):
            return (yield self._remembered(code))
        if code == _COMPACT:
            about, state, attributes = (yield self.item()), (yield self.item()), (yield self.item())
            return Node("compact", (about.value[0].value, state), attributes.named)
        node = yield self._vector(flags)
        if flags & _HAS_ATTRIBUTES:
            node.attributes = (yield self.item()).named
        return node

    def _chain(self, flags: int) -> _Reading:
        node = Node(_CHAINS[flags & 255], [])
        while flags & 255 in _CHAINS:
            if flags & _HAS_ATTRIBUTES:
                yield self.item()
            tag = (yield self.item()) if flags & _HAS_TAG else None
            node.value.append((yield self.item()))
            if tag is not None and tag.kind == "symbol":
                node.named[tag.value] = node.value[-1]
            flags = self._integer()
        node.value.append((yield self.item(flags)))
        return node

    def _remembered(self, code: int) -> _Reading:
        node = Node("symbol" if code == _SYMBOL else "environment")
        self._seen.append(node)
        if code == _SYMBOL:
            node.value = str(self._text(self._integer()))
        elif code == _ENVIRONMENT:
            self._integer()
            yield self.item()
            frame, table = (yield self.item()), (yield self.item())
            for chain in (frame, *(table.value or ())):
                node.named.update(chain.named)
            node.attributes = (yield self.item()).named
        else:
            self._count("texts", length := int(self._numbers("i4", 2)[1]))
            for _ in range(length):
                self._text(self._integer())
        return node

    def _vector(self, flags: int) -> _Reading:
        code, node = flags & 255, Node("other")
        if code in _NUMBERS:
            kind, dtype = _NUMBERS[code]
            node = Node(kind, self._numbers(dtype, self._length()))
        elif code == _CHARACTER:
            self._count("texts", length := self._length())
            node = Node("character", [self._text(self._integer()) for _ in range(length)])
        elif code in (_LIST, _EXPRESSION):
            node = Node("list" if code == _LIST else "expression", [])
            self._limits.check("objects", length := self._length())
            for _ in range(length):
                node.value.append((yield self.item()))
        elif code in (_POINTER, _WEAK_REFERENCE):
            self._seen.append(node)
            for _ in range(2 if code == _POINTER else 0):
                yield self.item()
        elif code == _BYTE_CODE:
            self._integer()
            yield self._byte_code()
        elif code == _COMPLEX:
            self._numbers("f8", 2 * self._length())
        elif code == _TEXT or code in _PRIMITIVES:
            self._text(flags)
        elif code != _S4:
            raise ValueError(f"unknown kind of object, {code}")
        return node

    def _count(self, kind: str, more: int) -> None:
        self._counts[kind] += max(more, 0)
        self._limits.check(kind, self._counts[kind])

    def _byte_code(self) -> _Reading:
        yield self.item()
        for _ in range(self._integer()):
            code = self._integer()
            yield self._byte_code() if code == _BYTE_CODE else self._compiled_call(code)
        return Node("other")

    def _compiled_call(self, code: int) -> _Reading:
        self._count("objects", 1)
        if code == _SHARED:
            code = int(self._numbers("i4", 2)[1])
        if code == _SHARED_AGAIN:
            self._integer()
        elif code in _WITH_ATTRIBUTES or _CHAINS.get(code) in ("pairlist", "call"):
            for _ in range(1 + (code in _WITH_ATTRIBUTES)):
                yield self.item()
            for _ in range(2):
                yield self._compiled_call(self._integer())
        else:
            yield self.item()
        return Node("other")

    def _text(self, flags: int) -> str | bytes | None:
        if (length := self._integer()) == -1:
            return None
        text = self._bytes(length)
        marked = (["cp1252", "latin-1"] if flags & _LATIN_1 else []) or ["utf-8"]
        if not flags & (_LATIN_1 | _UTF_8):
            # Western systems leave UTF-8 unmarked, and their own text is seldom valid UTF-8.
            marked.insert(bool(_WESTERN.search(self._encoding)), self._encoding)
        for encoding in marked:
            try:
                return text.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        return text

    def _length(self) -> int:
        if (length := self._integer()) == -1:
            length = (self._integer() << 32) + self._integer() % 2**32
        if not 0 <= length <= len(self._content) - self._position:
            raise EOFError("an object is longer than the file")
        return length

    def _integer(self) -> int:
        if self._order is None:
            word = self._word()
            return MISSING_INTEGER if word == b"NA" else int(word)
        return int.from_bytes(self._take(4), "big" if self._order == ">" else "little", signed=True)

    def _numbers(self, dtype: str, count: int) -> Any:
        if self._order is not None:
            return np.frombuffer(self._take(count * int(dtype[1])), self._order + dtype)
        if dtype == "i4":
            return np.array([self._integer() for _ in range(count)], dtype)
        words = [self._word().decode().replace("NA", "nan") for _ in range(count)]
        if dtype == "u1":
            return np.array([int(word, 16) for word in words], dtype)
        return np.array([float.fromhex(k) if "x" in k else float(k) for k in words], dtype)

    def _bytes(self, count: int) -> bytes:
        if self._order is not None:
            return bytes(self._take(count))
        return codecs.escape_decode(self._word().replace(b"\\?", b"?"))[0] if count else b""  # type: ignore[return-value]

    def _take(self, count: int) -> memoryview:
        start, self._position = self._position, self._position + count
        if not start <= self._position <= len(self._content):
            raise EOFError("the file ends early")
        return memoryview(self._content)[start : self._position]

    def _word(self) -> bytes:
        if (found := _WORD.match(self._content, self._position)) is None:
            raise EOFError("the file ends early")
        self._position = found.end()
        return found[1]
