"""Save a server's posterior as files for ArviZ, R, EpiNow2 or epiparameter.

The files are posterior.nc, summary.csv, curves.csv, draws.csv, daily.csv, periods.csv, epidemic.csv
and epiparameter.json. They are public, so no secret is needed.
"""

import argparse
import json
import sys
from pathlib import Path

from epipool.authoring.fetch import choose_round
from epipool.commands._service import add_settings, settings_of
from epipool.errors import InputError
from epipool_server.http_client import Server

_STANDARD_OUTPUT = Path("-")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help="The files to save. Default: all.")
    add("--url", help="The server, if it is not that of the data folder.")
    add_settings(parser, {"data_dir"})
    add("--round", type=int, metavar="N", help="Default: the latest.")
    add("--out", type=Path, default=Path(), metavar="DIR", help="Default: here. - prints one file.")
    add("--disease", metavar="NAME", help="The disease's name, for epiparameter.json.")


def _named(entries: bytes, disease: str) -> bytes:
    named = [entry | {"disease": disease} for entry in json.loads(entries)]
    return (json.dumps(named, indent=2) + "\n").encode()


def _save(path: Path, data: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    print(path)


def run(arguments: argparse.Namespace) -> None:
    from epipool_server.reports.exports.formats import FORMATS

    names = arguments.names or list(FORMATS)
    for name in names:
        if name not in FORMATS:
            raise InputError(f"no export is called {name!r}; they are {', '.join(FORMATS)}")
    if arguments.out == _STANDARD_OUTPUT and len(names) > 1:
        raise InputError("--out - prints one file; name it")
    server = Server.find(Path(settings_of(arguments).data_dir), arguments.url)
    number, doubts = choose_round(server, arguments.round)
    for doubt in doubts:
        print(f"warning: {doubt}", file=sys.stderr)
    for name in names:
        data = server.get(f"/v1/rounds/{number}/exports/{name}")
        if name == "epiparameter.json" and arguments.disease:
            data = _named(data, arguments.disease)
        if arguments.out == _STANDARD_OUTPUT:
            sys.stdout.buffer.write(data)
        else:
            _save(arguments.out / f"round-{number}-{name}", data)
