"""A phone's state in one SQLite file that only its owner can read."""

import os
import sqlite3
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import get_args

from cattrs import BaseValidationError

from epipool_client.errors import PhoneError
from epipool_client.log.codec import Codec
from epipool_client.log.state import Entry, State

# Version 1 has no table of blobs. Each lacks some later fields, whose defaults are right for it.
# Up to version 3 the ledger's terms had no names, and `Device` gives them theirs.
VERSION = 5
_APPLICATION = int.from_bytes(b"EPPH")
_BLOBS = "CREATE TABLE blobs (number INTEGER PRIMARY KEY, data BLOB NOT NULL)"
_SCHEMA = f"""
    {_BLOBS};
    CREATE TABLE entries (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, json BLOB NOT NULL);
    CREATE TABLE parts (name TEXT PRIMARY KEY, json BLOB NOT NULL);
    PRAGMA application_id = {_APPLICATION};
    PRAGMA user_version = {VERSION};
"""
_KINDS = {kind.__name__: kind for kind in get_args(Entry)}
_PARTS = {part.name: part.type for part in fields(State) if part.name != "entries"}
_LATER_PARTS = {"snapshots"}  # which versions 1 and 2 lack


class Storage:
    """Holds the file locked while open: two phones on one log would each send its evidence."""

    def __init__(self, path: Path | None) -> None:
        """With no path, the state lasts only as long as this object."""
        self._name = path or ":memory:"
        self._entries: dict[int, Entry] = {}
        self._parts: dict[str, bytes] = {}
        self._codec = Codec()
        self._blobs_of: dict[str, set[int]] = {}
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
        (self.version,) = database.execute("PRAGMA user_version").fetchone()
        if not 1 <= self.version <= VERSION:
            raise PhoneError(f"it has version {self.version}; this release reads up to {VERSION}")

    def load(self) -> State | None:
        """None for a new file."""
        try:
            self._parts = dict(self._database.execute("SELECT name, json FROM parts"))
            if not self._parts:
                return None
            codec, parts, has_blobs = self._codec, {}, self.version > 1
            codec.hold(dict(self._database.execute("SELECT * FROM blobs") if has_blobs else ()))
            rows = self._database.execute("SELECT id, kind, json FROM entries ORDER BY id")
            self._entries = {n: codec.load(_KINDS[kind], text)[0] for n, kind, text in rows}
            for name, kind in _PARTS.items():
                if name in self._parts or name not in _LATER_PARTS or self.version >= 3:
                    parts[name], self._blobs_of[name] = codec.load(kind, self._parts[name])
        except sqlite3.Error as error:
            raise PhoneError(f"{self._name} cannot be read: {error}") from None
        except (AttributeError, BaseValidationError, KeyError, TypeError, ValueError) as error:
            raise PhoneError(f"{self._name} is damaged: {type(error).__name__}") from None
        return State(entries=dict(self._entries), **parts)

    def save(self, state: State, parts: Iterable[str] = _PARTS) -> None:
        """Write what has changed, among the entries and those parts: all of it or none."""
        codec, blobs_of, changed = self._codec, dict(self._blobs_of), []
        for name in parts if self.version == VERSION else _PARTS:
            text, blobs_of[name] = codec.dump(getattr(state, name))
            if self._parts.get(name) != text:
                changed.append((name, text))
        stored, needed = (set().union(*each.values()) for each in (self._blobs_of, blobs_of))
        new = [e for number, e in state.entries.items() if self._entries.get(number) is not e]
        gone = [(number,) for number in self._entries.keys() - state.entries.keys()]
        try:
            with self._database as database:
                database.executemany("REPLACE INTO parts VALUES (?, ?)", changed)
                database.executemany("DELETE FROM entries WHERE id = ?", gone)
                database.executemany(
                    "REPLACE INTO entries VALUES (?, ?, ?)",
                    [(entry.id, type(entry).__name__, codec.dump(entry)[0]) for entry in new],
                )
                if self.version == 1:
                    database.execute(_BLOBS)
                if self.version < VERSION:
                    database.execute(f"PRAGMA user_version = {VERSION}")
                database.executemany(
                    "DELETE FROM blobs WHERE number = ?", [(n,) for n in stored - needed]
                )
                database.executemany(
                    "INSERT INTO blobs VALUES (?, ?)",
                    [(n, codec.blobs[n]) for n in needed - stored],
                )
        except sqlite3.Error as error:
            raise PhoneError(f"{self._name} cannot be written: {error}") from None
        codec.hold({number: codec.blobs[number] for number in needed})
        self.version, self._blobs_of = VERSION, blobs_of
        self._parts.update(changed)
        self._entries = dict(state.entries)

    def close(self) -> None:
        self._database.close()
