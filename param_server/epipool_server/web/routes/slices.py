"""The routes that serve a batch in slices. A CDN can cache all of them."""

from flask import Blueprint, Response

from epipool_models.protocol.signing import Signed, sign
from epipool_models.protocol.slices import NAME
from epipool_server.errors import Refused
from epipool_server.web.context import current
from epipool_server.web.openapi import BINARY, described
from epipool_server.web.routes.keys import check_sealed, sealed_reply

routes = Blueprint("slices", __name__, url_prefix="/v1")


def _signed(number: int, kind: Signed, body: bytes | None) -> Response:
    """Ed25519 gives the same signature every time, so none need be stored."""
    return sealed_reply(number, body, sign(current().store.private_key, kind, body or b""))


@routes.get("/keys/<int:number>/index")
@described(BINARY, 304, 404, 410, 503, by_pool=True)
def index(number: int) -> Response:
    """Which cells and days a sealed batch has keys of, and whether it has mail. It is signed."""
    check_sealed(number)
    return _signed(number, Signed.INDEX, current().store.board.index(number))


@routes.get("/keys/<int:number>/slices/<name>")
@described(BINARY, 304, 404, 410, 503, by_pool=True)
def one_slice(number: int, name: str) -> Response:
    """One slice: `common`, `cCELL`, `cCELLdDAY` or `mMAILBOX`, and `.PART` for a further part.

    It is signed even if it is empty, and never changes.
    """
    if not NAME.fullmatch(name):
        raise Refused(404, "not_found", "no slice has such a name")
    check_sealed(number)
    return _signed(number, Signed.SLICE, current().store.board.slices.get(number, name))
