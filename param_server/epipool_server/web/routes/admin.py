"""The operator's routes. Whatever needs a refit is queued for the worker, as a job."""

from typing import Annotated, Any, Literal

from flask import Blueprint, Response
from pydantic import Field

from epipool_models.costs import Costs
from epipool_models.families.model import VERSION as MODEL_VERSION
from epipool_models.families.model import Model
from epipool_models.families.registry import names_file
from epipool_models.policy import DEFAULT_PERIOD
from epipool_models.rules import Rules
from epipool_server.errors import Refused
from epipool_server.web.context import current
from epipool_server.web.guards import require_operator
from epipool_server.web.openapi import ANY_OBJECT, BINARY, TEXT, WHOLE, described, list_of, record
from epipool_server.web.replies import json_reply, read_json
from epipool_server.web.routes.publications import missing_round
from epipool_server.web.schemas import Strict

_BODY_BYTES = 262_144
_MOST_CODES = 10_000

routes = Blueprint("admin", __name__, url_prefix="/v1/admin")
routes.before_request(require_operator)

_JOB = record(job=TEXT)
_Number = Annotated[float, Field(allow_inf_nan=False)]


class CodeOrder(Strict):
    count: Annotated[int, Field(ge=1, le=_MOST_CODES)]


class ModelDocument(Strict):
    """What `Model.to_json` gives."""

    version: Annotated[int, Field(ge=MODEL_VERSION, le=MODEL_VERSION)]
    layout: dict[str, Any]
    families: dict[str, str]
    priors: dict[str, tuple[_Number, _Number]]
    reporting: Literal["self", "complete"] = "complete"
    distributions: dict[str, dict[str, Any]] = Field(default_factory=dict)
    regions: Annotated[dict[str, Annotated[_Number, Field(ge=0)]], Field(min_length=1)]
    costs: dict[str, Any]
    threshold: Annotated[_Number, Field(ge=0)]
    damping: Annotated[_Number, Field(gt=0, le=1)]
    rules: dict[str, Any] = Field(default_factory=dict)
    aliases: dict[str, list[str]] = Field(default_factory=dict)
    period: Annotated[int, Field(ge=0, le=366)] = DEFAULT_PERIOD
    changes: list[Annotated[int, Field(ge=0, le=100_000)]] = Field(default_factory=list)


def _queued(task: str, **details: Any) -> Response:
    job = current().store.jobs.submit({"task": task, **details})
    reply = json_reply({"job": job}, 202)
    reply.headers["Location"] = f"/v1/admin/jobs/{job}"
    return reply


@routes.get("/status")
@described(record(pool=TEXT, open_round=WHOLE), 401, 503, security="operator")
def status() -> Response:
    """What is published and waiting, and why the last round was or was not published."""
    return json_reply(current().store.status())


@routes.post("/rounds")
@described(_JOB, 401, 429, 503, status=202, security="operator")
def start_round() -> Response:
    """Run a round now."""
    return _queued("round")


@routes.post("/rounds/accept")
@described(_JOB, 401, 429, 503, status=202, security="operator")
def accept_round() -> Response:
    """Publish a round that was held back, with whatever has arrived since."""
    return _queued("accept")


@routes.post("/rounds/<int:number>/void")
@described(_JOB, 401, 404, 429, 503, status=202, security="operator")
def void_round(number: int) -> Response:
    """Void a round and all later ones, and publish the pool as it was before."""
    return _queued("void", round=number)


@routes.get("/rounds/<int:number>/sums")
@described(BINARY, 401, 404, 410, 503, security="operator")
def sums(number: int) -> Response:
    """The pooled sums behind a publication, for trying another model on them."""
    data = current().store.rounds.file(number, "sums")
    if data is None:
        raise missing_round(number)
    return Response(
        data, mimetype="application/octet-stream", headers={"Cache-Control": "no-store"}
    )


@routes.get("/jobs/<job>")
@described(record(status=TEXT), 401, 404, 503, security="operator")
def job_result(job: str) -> Response:
    """How a job went: waiting, published, skipped, held, failed or refused, with the reason."""
    result = current().store.jobs.result(job)
    if result is None:
        raise Refused(404, "not_found", "there is no such job, or it ended over a day ago")
    return json_reply(result)


@routes.post("/batches")
@described(record(batch=WHOLE), 401, 429, 503, security="operator")
def seal_batch() -> Response:
    """Seal the next batch of keys now."""
    context = current()
    number = context.store.board.seal(context.today, whole=not context.settings.cells_only)
    return json_reply({"batch": number})


@routes.get("/cells")
@described(record(today=ANY_OBJECT, yesterday=ANY_OBJECT), 401, 503, security="operator")
def cells() -> Response:
    """The entries and bytes sealed for each cell, for `common`, and for all `mail` together."""
    board, today = current().store.board, current().today
    return json_reply({"today": board.load(today), "yesterday": board.load(today - 1)})


@routes.post("/codes")
@described(
    record(codes=list_of(TEXT)), 400, 401, 413, 429, 503, body=CodeOrder, security="operator"
)
def new_codes() -> Response:
    """Make enrolment codes. Each enrols one device, and only its hash is kept."""
    context = current()
    count = read_json(CodeOrder, _BODY_BYTES).count
    return json_reply({"codes": context.store.devices.new_codes(count, context.today)})


@routes.get("/models")
@described(record(models=list_of(ANY_OBJECT)), 401, 503, security="operator")
def models() -> Response:
    """Every model that the pool has had, oldest first. The last is the current one."""
    return json_reply({"models": list(current().store.models.history().values())})


@routes.post("/models")
@described(_JOB, 400, 401, 409, 413, 429, 503, status=202, body=ModelDocument, security="operator")
def promote_model() -> Response:
    """Change the model and run a round. Families must be built in or installed on the worker."""
    document = read_json(ModelDocument, _BODY_BYTES).model_dump()
    try:
        model = Model.from_json(document)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise Refused(400, "malformed", f"layout: {error!r}") from None
    try:
        # Phones would refuse to advise on these.
        Costs.from_json(model.costs), Rules.from_json(model.rules)
    except ValueError as error:
        raise Refused(400, "malformed", str(error)) from None
    if any(map(names_file, model.families.values())):
        raise Refused(400, "no_code", "a family in a file is never accepted over HTTP")
    if current().store.models.current().layout.fingerprint not in model.layout.lineage:
        raise Refused(409, "wrong_model", "a running pool's layout can only gain kinds of test")
    return _queued("model", model=document)


@routes.post("/models/previous")
@described(_JOB, 401, 409, 429, 503, status=202, security="operator")
def previous_model() -> Response:
    """Go back to the model before the current one, and run a round."""
    history = list(current().store.models.history().values())
    if len(history) < 2:
        raise Refused(409, "no_previous_model", "the pool has only ever had one model")
    return _queued("model", model=history[-2])
