"""Routes that serve a round's exports."""

from flask import Blueprint, Response

from epipool_server.errors import Refused
from epipool_server.refit.posterior import Posterior
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.history import void_rounds
from epipool_server.reports.exports.result import Result
from epipool_server.web.cache import DocumentCache
from epipool_server.web.context import current
from epipool_server.web.documents import BRIEFLY, Document
from epipool_server.web.guards import refuse_other_pools
from epipool_server.web.openapi import BINARY, described
from epipool_server.web.routes.publications import missing_round

routes = Blueprint("exports", __name__, url_prefix="/v1")

_made = DocumentCache(most_bytes=48_000_000)


def load_result(number: int, voided: bool) -> Result:
    rounds = current().store.rounds
    publication, record = rounds.publication(number), rounds.file(number, "record")
    if publication is None or record is None:
        raise missing_round(number)
    return Result(publication, Posterior.decode(record), publication.report["diagnostics"], voided)


@routes.get("/rounds/<int:number>/exports/<name>")
@described(BINARY, 304, 404, 410, 503, media_type="*/*", by_pool=True)
def of_round(number: int, name: str) -> Response:
    """One round as a file for another tool.

    The names are posterior.nc, summary.csv, curves.csv, epidemic.csv, periods.csv, draws.csv,
    daily.csv and epiparameter.json.
    """
    refuse_other_pools()
    # Not immutable: a round that is voided later says so in its files.
    return _attached(_export(number, name).numbered_reply(BRIEFLY), number, name)


def _export(number: int, name: str) -> Document:
    if name not in FORMATS:
        raise Refused(404, "not_found", f"the exports are {', '.join(FORMATS)}")
    store, chosen = current().store, FORMATS[name]
    if number not in store.rounds.kept():
        raise missing_round(number)
    numbers = store.rounds.head().voided
    voided = number in numbers and number in void_rounds(store.rounds.history(), numbers)
    return _made.get(
        (store.pool_id, number, voided, name),
        lambda: Document.of(
            store.pool_id, chosen.write(load_result(number, voided)), chosen.media_type
        ),
    )


def _attached(reply: Response, number: int, name: str) -> Response:
    reply.headers["Content-Disposition"] = f'attachment; filename="round-{number}-{name}"'
    reply.headers["X-Content-Type-Options"] = "nosniff"
    return reply


@routes.get("/exports/<name>")
@described(BINARY, 304, 404, 503, media_type="*/*")
def of_latest(name: str) -> Response:
    """The latest round as a file for another tool, under the same names."""
    if (latest := current().snapshot().latest) is None:
        raise Refused(404, "not_found", "the worker has not yet published the prior")
    return _attached(_export(latest.round, name).reply(BRIEFLY), latest.round, name)
