"""Which published rounds rest on the same sums, and which hold voided messages."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

History = Sequence[Mapping[str, Any]]


def origins(history: History) -> dict[int, int]:
    """For each round, the round that first published its sums.

    A round with no new messages changed the model, or went back to earlier sums after a void.
    """
    found: dict[int, int] = {}
    latest_by_size: dict[int, int] = {}
    for entry in history:
        if entry["new_messages"] or entry["messages"] not in latest_by_size:
            latest_by_size[entry["messages"]] = entry["round"]
        found[entry["round"]] = latest_by_size[entry["messages"]]
    return found


def void_rounds(history: History, voided: Collection[int]) -> set[int]:
    """The publication that announces a void has a voided number too, but no voided message."""
    return {number for number, origin in origins(history).items() if origin in voided}
