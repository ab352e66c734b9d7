import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from epipool.authoring import terminal
from epipool.fitting.uploader import BatchUploader
from epipool_server.refit.effort import DRAFT
from epipool_server.reports.exports.formats import FORMATS
from epipool_server.store import names
from tests.workbench.helpers import (
    PLAIN,
    at_effort,
    code_blocks,
    get,
    local,
    phones,
    run,
    sync,
    working,
)


@pytest.fixture
def live(drafter, monkeypatch, tmp_path):
    """A pool with evidence in round 1, and a worker. Its `uploader` carries its `phones`."""
    with local(PLAIN, drafter) as service, closing(BatchUploader(service.url)) as uploader:
        service.uploader, service.phones = uploader, phones(PLAIN.layout)
        service.publish_prior(0)
        sync(uploader, service.phones)
        service.run_round(1)
        monkeypatch.setenv("EPIPOOL_OPERATOR_SECRET", service.settings.operator_secret)
        monkeypatch.setattr(terminal, "Refitter", lambda: drafter)
        monkeypatch.chdir(tmp_path)
        with working(service):
            yield service


def published(service):
    return get(service, "/v1/posterior").json()


def family(service):
    return published(service)["model"]["families"]["incubation"]


def test_a_pool_goes_to_gamma_and_back_while_phones_sync(live, capsys):
    def sums():
        return live.store.rounds.sums(published(live)["round"]).likelihood

    def sent():
        return sum(live.uploader.outbox.sent.values(), start=live.pooled() - live.pooled())

    before = sums()
    status, out, _ = run(capsys, f"family preview gamma --url {live.url}")
    assert (status, published(live)["round"]) == (0, 1)
    assert "log evidence" in out
    assert "figures are not settled" in out
    status, out, _ = run(capsys, f"family promote gamma --url {live.url}")
    assert (status, family(live), sums()) == (0, "gamma", before)
    assert "incubation.family: lognormal -> gamma" in out

    def keep_syncing():
        while not stop.wait(0.05):
            sync(live.uploader, live.phones)

    stop = threading.Event()
    with ThreadPoolExecutor() as executor:
        syncing = executor.submit(keep_syncing)
        try:
            for command, name in [("revert", "lognormal"), ("promote gamma", "gamma")]:
                assert run(capsys, f"family {command} --url {live.url}")[0] == 0
                assert family(live) == name
        finally:
            stop.set()
        syncing.result()
    assert live.pooled() == sent() != before
    assert run(capsys, f"family revert --url {live.url}")[0] == 0
    assert (family(live), sums()) == ("lognormal", sent())
    assert published(live)["evidence"]["phones"] == 120


def test_a_file_gives_a_running_pool_new_priors_and_a_new_test(live, capsys, tmp_path):
    def apply(text, action="apply"):
        (tmp_path / "model.toml").write_text(text)
        return run(capsys, f"model {action} model.toml --url {live.url}")

    before, shown = live.pooled(), run(capsys, f"model show --url {live.url}")[1]
    assert apply(shown)[:2] == (0, "The pool already has this model.\n")
    status, _, err = apply(shown.replace("days = [0, 27]", "days = [0, 40]"))
    assert (status, "keeps its time step" in err) == (2, True)

    changed = shown.replace("cv = [0.2, 1]", "cv = 0.3").replace("[tests]", "[tests.saliva]")
    preview = json.loads(apply(changed, "preview --json")[1])
    evidence = [preview[side]["evidence"]["log_evidence"] for side in ("current", "candidate")]
    assert evidence[0] > evidence[1] + 3  # the cases were drawn with a CV of 0.45
    status, out, _ = apply(changed)
    assert (status, "incubation.cv: [0.2, 1.0] -> 0.3" in out) == (0, True)
    summary = published(live)["summary"]
    cv = summary["incubation.sd"]["mean"] / summary["incubation.mean"]["mean"]
    assert cv == pytest.approx(0.3, abs=0.005)
    assert summary["sensitivity.saliva.peak"]["prior_only"]
    assert live.pooled() == before
    assert b"Chance of a positive, saliva" in get(live, "/").data
    status, _, err = run(capsys, f"family revert --url {live.url}")
    assert (status, "refused" in err) == (2, True)


def test_a_file_is_promoted_through_the_store_alone_and_a_failure_is_undone(
    live, capsys, tmp_path, drafter
):
    (tmp_path / "mine.py").write_text(code_blocks("model-authors.md", "python")[0])
    promote = f"family promote mine.py:loglogistic --url {live.url}"
    status, _, err = run(capsys, promote)
    assert (status, "never sent over HTTP" in err, family(live)) == (2, True, "lognormal")

    assert run(capsys, f"{promote} --redis {live.settings.redis}")[0] == 0
    assert family(live) == "mine.py:loglogistic"
    paths, number = get(live, "/openapi.json").json()["paths"], published(live)["round"]
    for path in (path for path in paths if "get" in paths[path]):
        for name in FORMATS if "{name}" in path else [""]:
            reply = get(live, path.format(number=number, name=name, day=0, job=0, nonce="0" * 32))
            assert tmp_path.name.encode() not in reply.data, path
    for stored in live.store.redis.read("HGETALL", names.HISTORY):
        assert tmp_path.name.encode() not in stored

    with at_effort(drafter, replace(DRAFT, tune=20, draws=20, min_ess=1e9)):
        status, _, err = run(capsys, f"family promote gamma --url {live.url}")
    assert (status, "back on the model that it had" in err) == (1, True)
    assert live.store.models.current().family_name("incubation").endswith("mine.py:loglogistic")
