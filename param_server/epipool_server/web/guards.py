"""What a route can ask of a request: the operator's secret, or the right pool."""

import hmac

from flask import request

from epipool_server.errors import Refused
from epipool_server.web.context import current


def require_operator() -> None:
    require_bearer(current().settings.operator_secret)


def require_bearer(secret: str) -> None:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    if not (
        secret
        and scheme.lower() == "bearer"
        and hmac.compare_digest(offered.strip().encode(), secret.encode())
    ):
        raise Refused(
            401, "unauthorized", "this route needs the header Authorization: Bearer SECRET"
        )


def refuse_other_pools() -> None:
    """For a route that takes `?pool=`. Without it, the caller means whichever pool is here."""
    context, asked = current(), request.args.get("pool")
    if asked is None or asked == context.store.pool_id:
        return
    context.refresh()  # the pool may have been replaced a moment ago
    if asked != (held := context.store.pool_id):
        raise Refused(404, "wrong_pool", f"this server holds the pool {held}, and no other")
