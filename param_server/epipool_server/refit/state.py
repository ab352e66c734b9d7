"""What one refit hands to the next. It is stored beside a round, and is not published."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication
from epipool_server.refit.mode import Step
from epipool_server.refit.periods import Periods

VERSION = 5  # 2 had no periods, 3 had no point for them, and 4 said only if they were frozen


class RefitState(NamedTuple):
    """`course` is each of the latest rounds' distance from the mode, in standard errors.

    No refit reads it, but it was released.
    """

    step: Step | None = None
    course: Sequence[float] = ()
    periods: Periods = Periods()

    def encode(self) -> bytes:
        """The stored form, which `of_round` reads."""
        step = self.step and self.step._asdict()
        document = {"step": step, "course": self.course, "periods": self.periods.to_json()}
        return json.dumps({"version": VERSION, **document}).encode()

    @classmethod
    def of_round(cls, publication: Publication, stored: bytes | None) -> "RefitState":
        """Version 1 held only another optimiser's memory. After it, the search
        goes on from the publication's point of expansion.
        """
        document: dict[str, Any] = json.loads(stored) if stored else {"version": 1}
        if document["version"] not in range(1, VERSION + 1):
            raise FormatError(
                f"this release reads a refit's state of version 1 to {VERSION}, "
                f"not {document['version']}"
            )
        if document["version"] == 1:
            return cls()
        step = document["step"]
        periods = Periods.from_json(document["periods"]) if document["version"] > 2 else Periods()
        return cls(step and Step(**step), tuple(document["course"]), periods)


FRESH = RefitState()
