"""A row of tests that has a column for each assay, or only a Ct value."""

import re
from collections.abc import Sequence

from epipool.errors import InputError
from epipool.tables.options import ReadOptions
from epipool.tables.text import quote
from epipool_models.text import fold, tidy

# A field of this form holds the results of the kind of test that follows it.
ASSAY = "result of "

_KINDS = re.compile(
    r"(rt ?)?q?pcr|naat|(rt ?)?lamp|(rapid )?antigen|ag( ?rdt)?|rdt|rat|lf[dt]|lateral flow|"
    r"(viral |virus )?culture|antibody|serology|elisa|ig[agm]"
)
_CYCLES = re.compile(r"\b(c[tq]|cycle threshold)( values?)?\b")
_FILLER = re.compile(r"\b(test|results?|positive|pos|outcome)\b")


def _assay_of(header: str) -> tuple[str, bool] | None:
    """The kind of test, which is blank for a Ct alone, and whether the column holds Ct values."""
    words = re.sub(r"[\W_]+", " ", fold(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header)))
    kind, is_ct = tidy(_FILLER.sub("", _CYCLES.sub("", words))), bool(_CYCLES.search(words))
    return (kind, is_ct) if _KINDS.fullmatch(kind) or (is_ct and not kind) else None


def is_assay(header: str) -> bool:
    return _assay_of(header) is not None


def assay_columns(place: str, headers: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """Field -> position. Of a Ct and a result of one kind, --ct-below chooses the Ct."""
    found: dict[str, int] = {}
    folded = [fold(header) for header in headers]
    for stated in options.assays:
        kind, _, header = (stated, "", stated) if fold(stated) in folded else stated.partition("=")
        if fold(tidy(header)) not in folded:
            listed = ", ".join(map(quote, headers[:40]))
            raise InputError(f"{place}: no column for --assay {quote(stated)}, only {listed}")
        found[ASSAY + fold(tidy(kind))] = folded.index(fold(tidy(header)))
    if found:
        return found
    matches = {i: match for i, header in enumerate(headers) if (match := _assay_of(header))}
    if len(matches) == 1 and matches[position := min(matches)] == ("", True):
        return {"result": position}
    by_kind: dict[str, list[int]] = {}
    pcr = next((kind for kind, _ in matches.values() if "pcr" in kind), "pcr")
    for position, (kind, _) in matches.items():
        by_kind.setdefault(kind or pcr, []).append(position)
    for kind, positions in by_kind.items():
        wanted = [i for i in positions if matches[i][1] == (options.ct_below is not None)]
        first, *rivals = wanted or positions
        if rivals:
            raise InputError(
                f"{place}: {quote(headers[first])} and {quote(headers[rivals[0]])} could each be "
                f"the result of {kind}; name each assay's column with --assay KIND=HEADER"
            )
        found[ASSAY + kind] = first
    return found
