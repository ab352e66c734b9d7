"""Show how a study's files are read, without fitting anything.

Prints how each column was understood, what the study holds, each row left out with the reason,
and a digest that is the same for any two spellings of the same content.
"""

import argparse
import json
import sys
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epipool.tables import read_study
from epipool.tables.options import add_read_options, read_options

if TYPE_CHECKING:
    from epipool.records import Study


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", type=Path, help="a table of cases, a workbook or a study folder")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_read_options(parser)


def run(arguments: argparse.Namespace) -> None:
    report = _report(read_study(arguments.study, read_options(arguments)))
    text = json.dumps(report, indent=2) if arguments.json else _as_text(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _report(study: "Study") -> dict[str, Any]:
    import numpy as np

    from epipool.tables.digest import content_digest

    tests: Counter[tuple[str, bool]] = Counter()
    counts = study.people.counts[study.tests.person].tolist()
    for kind, positive, count in zip(
        study.tests.kind, study.tests.positive.tolist(), counts, strict=True
    ):
        tests[kind, positive] += count
    return {
        "readings": list(study.readings),
        "origin": study.origin.isoformat() if study.origin else None,
        "people": int(study.people.counts.sum()),
        "onsets": int(study.people.counts[~np.isnan(study.people.onset).all(axis=1)].sum()),
        "tests": {
            kind: {"positive": tests[kind, True], "negative": tests[kind, False]}
            for kind in sorted(set(study.tests.kind))
        },
        "contacts": len(study.contacts.time) if study.contacts else None,
        "skipped": [asdict(row) for row in study.skipped],
        "warnings": [str(each) for each in study.findings],
        "findings": [asdict(each) for each in study.findings],
        "digest": content_digest(study),
    }


def _as_text(report: dict[str, Any]) -> str:
    lines = ["How it was read", *(f"  {reading}" for reading in report["readings"])]
    lines += [
        "What it holds",
        f"  people: {report['people']:,}, {report['onsets']:,} with an onset",
    ]
    for kind, results in report["tests"].items():
        lines.append(
            f"  {kind!r}: {results['positive']:,} positive, {results['negative']:,} negative"
        )
    if report["contacts"] is not None:
        lines.append(f"  contacts: {report['contacts']:,}")
    if report["origin"]:
        lines.append(f"  first date: {report['origin']}")
    lines.append(f"Rows left out: {len(report['skipped']):,}")
    lines += [f"  {row['file']}, row {row['row']}: {row['reason']}" for row in report["skipped"]]
    lines += [f"Warning: {warning}" for warning in report["warnings"]]
    lines.append(f"Digest: {report['digest']}")
    return "\n".join(lines)
