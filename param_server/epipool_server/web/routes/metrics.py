"""Prometheus metrics: requests, counted in each web process, and the state of the store."""

import os
from collections.abc import Iterator
from contextlib import suppress

from flask import Blueprint, Response, request
from prometheus_client import CollectorRegistry, Counter, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector

from epipool_server.errors import Unavailable
from epipool_server.settings import is_loopback
from epipool_server.web.context import Context, current
from epipool_server.web.guards import require_operator
from epipool_server.web.openapi import TEXT, described

_MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

routes = Blueprint("metrics", __name__)

_requests = Counter(
    "epipool_requests", "Requests, by route and status.", ["route", "status"], registry=None
)
_counters: dict[tuple[str, int], Counter] = {}


def count_request(response: Response) -> Response:
    """Labelled by the view's name, never by the path, which the caller chooses."""
    labels = (request.endpoint or "none", response.status_code)
    if labels not in _counters:
        _counters[labels] = _requests.labels(*labels)
    _counters[labels].inc()
    return response


class _StoreCollector:
    def __init__(self, context: Context) -> None:
        self._context = context

    def collect(self) -> Iterator[Metric]:
        gauges, is_up = {}, False
        with suppress(Unavailable):
            gauges = self._gauges()
            self._context.store.check_writes()
            is_up = True
        yield GaugeMetricFamily("epipool_redis_up", "Whether Redis takes writes.", is_up)
        for name, (value, meaning) in gauges.items():
            yield GaugeMetricFamily(f"epipool_{name}", meaning, value)

    def _gauges(self) -> dict[str, tuple[float, str]]:
        status = self._context.store.status()
        latest = status["latest"] or {}
        failed = (status["last_outcome"] or {}).get("status") == "failed"
        load = self._context.store.board.load(self._context.today - 1)
        mail, common = (load.pop(name, {"bytes": 0})["bytes"] for name in ("mail", "common"))
        busiest = max((each["bytes"] for each in load.values()), default=0)
        return {
            "busiest_cell_bytes": (busiest, "What a reader of the busiest cell fetched yesterday."),
            "common_bytes": (common, "Yesterday's keys of no cell, which every phone reads."),
            "mail_bytes": (mail, "Yesterday's mail, in all mailboxes together."),
            "worker_up": (status["worker_alive"], "Whether a worker ran in the last minute."),
            "round": (latest.get("round", -1), "The latest published round."),
            "round_day": (latest.get("day", 0), "The UTC day of that round."),
            "round_alerts": (len(latest.get("alerts", ())), "Implausible moves in that round."),
            "refit_seconds": (latest.get("refit_seconds", 0), "How long its refit took."),
            "refit_failed": (failed, "Whether the last round failed."),
            "messages_published": (latest.get("messages", 0), "Messages in the posterior."),
            "messages_new": (status["new_messages"], "Messages waiting for a round."),
            "messages_unfolded": (status["unfolded_messages"], "Messages not yet summed."),
            "batch": (status["last_batch"], "The latest sealed batch of keys."),
            "keys_waiting": (status["waiting_keys"], "Keys waiting for a batch."),
        }


@routes.get("/metrics")
@described(TEXT, 401, media_type="text/plain")
def metrics() -> Response:
    """Prometheus metrics. Beyond loopback they need the operator's secret.

    Live counts would show an onlooker when each message arrives.
    """
    context = current()
    if not is_loopback(context.settings.host) or context.settings.trusted_proxies:
        require_operator()
    registry = CollectorRegistry()
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    else:
        registry.register(_requests)
    registry.register(_StoreCollector(context))
    headers = {"Content-Type": _MEDIA_TYPE, "Cache-Control": "no-store"}
    return Response(generate_latest(registry), headers=headers)
