"""The dashboard's routes. A page is rendered when the pool's state changes, and then kept."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from flask import Blueprint, Response

from epipool_server.errors import Refused, Unavailable
from epipool_server.reports.dashboard.page import (
    ROUNDS_DRAWN,
    Candidate,
    Notice,
    Page,
    render,
    render_notices,
    security_policy,
)
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.reports.exports.history import History, origins, void_rounds
from epipool_server.store import Store
from epipool_server.web.cache import DocumentCache
from epipool_server.web.context import current
from epipool_server.web.documents import REVALIDATE, Document
from epipool_server.web.openapi import TEXT, described
from epipool_server.web.replies import RETRY_SECONDS
from epipool_server.web.routes.exports import load_result

_HTML = "text/html; charset=utf-8"
_ALERTS_LISTED = 5

routes = Blueprint("dashboard", __name__)

_pages = DocumentCache(most_bytes=8_000_000)


@routes.after_request
def _guard(reply: Response) -> Response:
    reply.headers["Content-Security-Policy"] = f"{security_policy()}; frame-ancestors 'none'"
    reply.headers["X-Content-Type-Options"] = "nosniff"
    reply.headers["Referrer-Policy"] = "no-referrer"
    return reply


def _trouble(store: Store) -> list[Notice]:
    """Why the latest round is not what the pool should be showing."""
    outcome = store.rounds.noted("last_outcome") or {}
    if store.rounds.held_since():
        lines = [
            "It would move the estimates further than honest evidence should, so phones keep the "
            "curves shown here. The operator can accept it or void it; see epipool admin status."
        ]
        return [Notice("stop", "A round is being held back", lines)]
    if outcome.get("status") != "failed":
        return []
    # The reason can quote an author's code and the worker's folders, which are not public.
    lines = [
        "Nothing that has reached the pool since the round shown here is counted yet. "
        "The operator can see why with epipool admin status."
    ]
    return [Notice("stop", "The last refit failed", lines)]


def _comparison(store: Store, history: History, standing: set[int]) -> list[Candidate]:
    """The latest fits of different models to the same sums, among the `standing` rounds."""
    origin = origins(history)
    fits: dict[int, dict[int, Mapping[str, Any]]] = {}
    for entry in history:
        if entry["messages"] and entry["round"] in standing:
            fits.setdefault(origin[entry["round"]], {})[entry["model_number"]] = entry
    for _, entries in sorted(fits.items(), reverse=True):
        if len(entries) < 2:
            continue
        publications = (store.rounds.publication(entry["round"]) for entry in entries.values())
        # Going back to a model gives it a new number, and is no new candidate.
        latest = {json.dumps(p.report["model"], sort_keys=True): p for p in publications if p}
        if len(latest) > 1:
            return [
                Candidate(
                    f"{_families(p.report['model'])} (round {p.round})",
                    p.report["evidence"]["log_evidence"],
                    p.report["diagnostics"]["settled"],
                    p.report["summary"],
                    shown=p.round == history[-1]["round"],
                )
                for p in latest.values()
            ]
    return []


def _is_settled(store: Store, entry: Mapping[str, Any]) -> bool:
    if "settled" in entry:
        return bool(entry["settled"])
    publication = store.rounds.publication(entry["round"])  # of the first release
    return not publication or publication.report["diagnostics"]["settled"]


def _families(model: Mapping[str, Any]) -> str:
    others = {curve: name for curve, name in model["families"].items() if name != "plateau"}
    return ", ".join([others.pop("incubation"), *(f"{c}: {n}" for c, n in others.items())])


def _notices(store: Store, history: History, standing: set[int], latest: int) -> Iterator[Notice]:
    *earlier, shown = history
    if shown["round"] != latest:
        lines = [f"This is round {shown['round']}, and the latest is round {latest}."]
        yield Notice("caution", "An earlier round", lines)
        return
    yield from _trouble(store)
    if lines := [
        f"Round {entry['round']}: {alert['message']}."
        for entry in earlier
        if entry["round"] in standing
        for alert in entry["alerts"]
    ]:
        if (unlisted := len(lines) - _ALERTS_LISTED) > 0:
            lines[:unlisted] = [f"{unlisted} older ones are flagged in the list of rounds."]
        yield Notice("caution", "Alerts in earlier rounds, whose messages still count", lines)
    if shown["model_number"] != store.models.numbered()[0]:
        lines = ["These results are those of the old one, until the next round is published."]
        yield Notice("note", "The model has changed", lines)


def _render(store: Store, number: int, root: str) -> Document:
    """Links are relative to `root`, so the page also works under a proxy's path."""
    head, kept = store.rounds.head(), store.rounds.kept()
    # A void goes back no further than the kept rounds, so older ones say nothing of those drawn.
    history = store.rounds.recent(number, ROUNDS_DRAWN + len(kept))
    void = void_rounds(history, head.voided)
    result, standing = load_result(number, number in void), set(kept) - void
    page = Page(
        result,
        history,
        links={name: f"{root}v1/rounds/{number}/exports/{name}" for name in FORMATS},
        notices=list(_notices(store, history, standing, head.published)),
        comparison=_comparison(store, history, standing),
        void=void,
        unsettled={entry["round"] for entry in history if not _is_settled(store, entry)},
        round_links={each: f"{root}rounds/{each}" for each in kept},
        latest_link=root if number != head.published else "",
    )
    return Document.of(store.pool_id, render(page).encode(), _HTML)


def _message(status: int, *notices: Notice) -> Response:
    waiting = status in (200, 503)
    reply = Response(render_notices(notices, RETRY_SECONDS * waiting), status, content_type=_HTML)
    reply.headers["Cache-Control"] = "no-store"
    if status == 503:
        reply.headers["Retry-After"] = str(RETRY_SECONDS)
    return reply


def _show(number: int | None, root: str) -> Response:
    try:
        store = current().store
        head, trouble = store.rounds.head(), _trouble(store)
        if number is None and head.published < 0:
            lines = ["The worker is preparing the prior, which can take a minute the first time."]
            return _message(200, *trouble, Notice("note", "Starting", lines))
        shown = head.published if number is None else number
        state = (
            head,
            *(each.title for each in trouble),
            store.models.numbered()[0],
            tuple(store.rounds.kept()),
        )
        key = (store.pool_id, state, shown, root)
        return _pages.get(key, lambda: _render(store, shown, root)).reply(REVALIDATE)
    except Refused as error:
        sentence = f"{error.message[:1].upper()}{error.message[1:]}."
        return _message(error.status, Notice("note", "No such page", [sentence]))
    except Unavailable:
        lines = ["Phones can still fetch the last posterior. This page will try again by itself."]
        return _message(503, Notice("stop", "The store is down", lines))


@routes.get("/")
@described(TEXT, 304, media_type="text/html")
def latest() -> Response:
    """The dashboard of the latest round."""
    return _show(None, "./")


@routes.get("/rounds/<int:number>")
def earlier(number: int) -> Response:
    """The dashboard as it stood at one round. It is for browsers, so its refusals are HTML."""
    return _show(number, "../")
