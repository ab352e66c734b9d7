"""A phone's state as JSON, with its long byte strings held apart.

Publications, draws and receipts are most of a file and seldom change, so each is written once.
"""

import base64
import json
from collections.abc import Mapping
from typing import Any

from cattrs import Converter

_LONG_BYTES = 1024
_REFERENCE = "@"  # not in base64's alphabet


class Codec:
    def __init__(self) -> None:
        self.hold({})
        self._used: set[int] = set()
        self._converter = Converter()
        self._converter.register_unstructure_hook(bytes, self._write)
        self._converter.register_structure_hook(bytes, self._read)

    def hold(self, blobs: Mapping[int, bytes]) -> None:
        """`blobs` are the long strings that the file has, by number."""
        self.blobs = dict(blobs)
        self._numbers = {data: number for number, data in blobs.items()}

    def _write(self, data: bytes) -> str:
        if len(data) < _LONG_BYTES:
            return base64.urlsafe_b64encode(data).decode()
        if data not in self._numbers:
            self._numbers[data] = max(self.blobs, default=0) + 1
            self.blobs[self._numbers[data]] = data
        self._used.add(self._numbers[data])
        return f"{_REFERENCE}{self._numbers[data]}"

    def _read(self, text: str, _: object) -> bytes:
        if not text.startswith(_REFERENCE):
            return base64.urlsafe_b64decode(text)
        self._used.add(number := int(text[1:]))
        return self.blobs[number]

    def dump(self, value: object) -> tuple[bytes, set[int]]:
        """The JSON, and the numbers of the blobs that it refers to."""
        self._used = set()
        document = self._converter.unstructure(value)
        return json.dumps(document, separators=(",", ":")).encode(), self._used

    def load(self, kind: Any, text: bytes) -> tuple[Any, set[int]]:
        self._used = set()
        return self._converter.structure(json.loads(text), kind), self._used
