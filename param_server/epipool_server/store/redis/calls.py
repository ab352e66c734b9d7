"""Commands and Lua scripts as values, so that many can travel together."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

Argument = bytes | str | int


class Call(NamedTuple):
    """A command for the node that holds `key`. `source` is the Lua behind an EVALSHA."""

    key: str
    words: tuple[Argument, ...]
    source: str = ""


def command(name: str, key: str, *arguments: Argument) -> Call:
    return Call(key, (name, key, *arguments))


class Script:
    """Lua that runs atomically. Unless `when_full`, a full Redis refuses it before it starts.

    It must name every key as `KEYS[...]`, and use none after deleting it. While a slot moves,
    Redis fails a script half way at any key that is absent, and checks only KEYS beforehand.
    """

    def __init__(self, body: str, when_full: bool = False) -> None:
        self.source = ("#!lua flags=allow-oom\n" if when_full else "#!lua\n") + body
        self._sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, keys: Sequence[str], *arguments: Argument) -> Call:
        return Call(keys[0], ("EVALSHA", self._sha, len(keys), *keys, *arguments), self.source)


def as_dict(reply: Sequence[bytes]) -> dict[bytes, bytes]:
    """Redis's alternating fields and values."""
    return dict(zip(reply[::2], reply[1::2], strict=True))
