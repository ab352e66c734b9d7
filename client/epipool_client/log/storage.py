"""A phone's state in one SQLite file that only its owner can read."""

import base64
import json
import os
import sqlite3
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from cattrs import BaseValidationError, Converter

from epipool_client.errors import PhoneError
from epipool_client.log.state import Entry, Onset, Sighting, State, Test

# Version 2 only added fields, whose defaults are right for a file of version 1.
VERSION = 2
_APPLICATION = int.from_bytes(b"EPPH")
_SCHEMA = f"""
    CREATE TABLE entries (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, json BLOB NOT NULL);
    CREATE TABLE parts (name TEXT PRIMARY KEY, json BLOB NOT NULL);
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
"""
_KINDS = {kind.__name__: kind for kind in (Sighting, Test, Onset)}
_PARTS = {part.name: part.type for part in fields(State) if part.name != "entries"}


_CONVERTER = Converter()
_CONVERTER.register_unstructure_hook(bytes, lambda data: base64.urlsafe_b64encode(data).decode())
_CONVERTER.register_structure_hook(bytes, lambda text, _: base64.urlsafe_b64decode(text))


def _dump(value: object) -> bytes:
    return json.dumps(_CONVERTER.unstructure(value), separators=(",", ":")).encode()


def _load(kind: Any, text: bytes) -> Any:
    return _CONVERTER.structure(json.loads(text), kind)


class Storage:
    """Holds the file locked while open: two phones on one log would each send its evidence."""

    def __init__(self, path: Path | None) -> None:
        """With no path, the state lasts only as long as this object."""
        self._name = path or ":memory:"
        self._entries: dict[int, Entry] = {}
        self._parts: dict[str, bytes] = {}
        try:
            if path and not path.exists():
                os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            self._database = sqlite3.connect(self._name, timeout=0, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise PhoneError(f"{path} cannot be opened: {error}") from None
        try:
            self._prepare()
            if path:
                path.chmod(0o600)
        except (OSError, sqlite3.Error, PhoneError) as error:
            self.close()
            busy = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY
            cause = "another Phone has it open" if busy else error
            raise PhoneError(f"{path} cannot be opened: {cause}") from None

    def _prepare(self) -> None:
        database = self._database
        database.executescript(
            """
            PRAGMA locking_mode = EXCLUSIVE;
            PRAGMA secure_delete = ON;
            -- On Apple devices a plain fsync leaves the data in the drive's cache.
            PRAGMA fullfsync = ON;
            PRAGMA journal_mode = TRUNCATE;
            BEGIN EXCLUSIVE; COMMIT;
            """
        )
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise PhoneError("it is not a phone's database")
        (self._version,) = database.execute("PRAGMA user_version").fetchone()
        if not 1 <= self._version <= VERSION:
            raise PhoneError(f"it has version {self._version}; this release reads up to {VERSION}")

    def load(self) -> State | None:
        """None for a new file."""
        try:
            self._parts = dict(self._database.execute("SELECT name, json FROM parts"))
            if not self._parts:
                return None
            rows = self._database.execute("SELECT id, kind, json FROM entries ORDER BY id")
            self._entries = {number: _load(_KINDS[kind], text) for number, kind, text in rows}
            parts = {name: _load(kind, self._parts[name]) for name, kind in _PARTS.items()}
        except sqlite3.Error as error:
            raise PhoneError(f"{self._name} cannot be read: {error}") from None
        except (BaseValidationError, KeyError, TypeError, ValueError) as error:
            raise PhoneError(f"{self._name} is damaged: {type(error).__name__}") from None
        return State(entries=dict(self._entries), **parts)

    def save(self, state: State, parts: Iterable[str] = _PARTS) -> None:
        """Write what has changed, among the entries and those parts: all of it or none."""
        texts = {name: _dump(getattr(state, name)) for name in parts}
        changed = [(name, text) for name, text in texts.items() if self._parts.get(name) != text]
        new = [e for number, e in state.entries.items() if self._entries.get(number) is not e]
        gone = [(number,) for number in self._entries.keys() - state.entries.keys()]
        try:
            with self._database as database:
                database.executemany("REPLACE INTO parts VALUES (?, ?)", changed)
                database.executemany("DELETE FROM entries WHERE id = ?", gone)
                database.executemany(
                    "REPLACE INTO entries VALUES (?, ?, ?)",
                    [(entry.id, type(entry).__name__, _dump(entry)) for entry in new],
                )
                if self._version != VERSION:
                    database.execute(f"PRAGMA user_version = {VERSION}")
        except sqlite3.Error as error:
            raise PhoneError(f"{self._name} cannot be written: {error}") from None
        self._version = VERSION
        self._parts.update(changed)
        self._entries = dict(state.entries)

    def close(self) -> None:
        self._database.close()
