"""What is kept of each round for good."""

from typing import Any

from epipool_models.protocol.publication import Publication


def entry_of(
    publication: Publication, model_number: int, messages: int, new_messages: int, seconds: float
) -> dict[str, Any]:
    report = publication.report
    return {
        "round": publication.round,
        "day": publication.day,
        "summary": report["summary"],
        "settled": report["diagnostics"]["settled"],
        "families": report["model"]["families"],
        "model_number": model_number,
        "messages": messages,
        "new_messages": new_messages,
        "alerts": report["alerts"],
        "refit_seconds": round(seconds, 2),
    }
