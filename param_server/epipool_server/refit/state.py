"""What one refit hands to the next. It is stored beside a round, and is not published."""

import json
from typing import NamedTuple

from epipool_models.errors import FormatError
from epipool_models.protocol.publication import Publication
from epipool_server.refit.convergence import Course
from epipool_server.refit.step import Step

VERSION = 1


class RefitState(NamedTuple):
    step: Step | None = None
    course: Course = Course()

    def encode(self) -> bytes:
        step = self.step and self.step._asdict()
        document = {"version": VERSION, "step": step, "course": self.course._asdict()}
        return json.dumps(document).encode()

    @classmethod
    def of_round(cls, publication: Publication, stored: bytes | None) -> "RefitState":
        """The first release stored no state, and kept its step among the diagnostics."""
        if stored is None:
            step = publication.report["diagnostics"].get("step")
            return cls(step and Step(**step))
        document = json.loads(stored)
        if document["version"] != VERSION:
            raise FormatError(
                f"this release reads a refit's state of version {VERSION}, "
                f"not {document['version']}"
            )
        step = document["step"]
        return cls(step and Step(**step), Course(**document["course"]))


FRESH = RefitState()
