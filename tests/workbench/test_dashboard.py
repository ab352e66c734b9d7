from contextlib import closing
from dataclasses import replace

import pytest

from epipool.fitting.uploader import BatchUploader
from epipool_server.refit.effort import DRAFT
from epipool_server.reports.dashboard.wording import estimate
from epipool_server.reports.exports.formats import FORMATS
from tests.workbench.helpers import (
    FORMULA_KIND,
    HTML_KIND,
    PLAIN,
    at_effort,
    get,
    local,
    phones,
    rows_of,
    sync,
)


def notices(page):
    return page.locator(".notice strong").all_inner_texts()


def tile(page, label):
    return page.locator(".tiles > div", has_text=label).inner_text()


def test_a_full_pool_shows_what_was_learnt_and_what_was_not(pool, page):
    page.goto(pool.url)
    median = get(pool, "/v1/posterior").json()["summary"]["incubation.median"]
    assert notices(page) == []
    assert "Settled" in page.inner_text("header")
    assert "120 phones" in page.inner_text("header")
    assert f"{median['lower']:.1f} to {median['upper']:.1f}" in tile(page, "Incubation, median")
    assert "Prior only" not in tile(page, "Incubation, median")
    assert "Prior only" in tile(page, "Generation time")
    figures = {f.locator("h3").inner_text().strip(): f for f in page.locator("figure").all()}
    assert figures["Incubation period"].locator(".stamp").count() == 0
    assert figures["Infectiousness Prior only"].locator(".stamp").is_visible()
    assert figures["Incubation, median, in days"].locator(".mark").count() == 3
    assert figures["Incubation, median, in days"].locator(".hollow").count() == 2
    missed = next(
        float(row["mean"])
        for row in rows_of(get(pool, "/v1/exports/curves.csv").data)
        if (row["curve"], row["day"]) == ("missed_by_quarantine", "7")
    )
    assert f"7 days\n{missed:.0%}" in figures["Cases that a quarantine misses"].inner_text()


def test_an_earlier_draft_is_marked_in_every_section(pool, page):
    page.goto(pool.url)
    page.click("text=All rounds")
    page.click("a:text('Round 2')")
    assert notices(page) == ["Not settled: do not rely on these intervals", "An earlier round"]
    assert page.title().startswith("Not settled")
    for section in ("headlines", "curves", "evidence"):
        assert page.locator(f"[aria-labelledby={section}]").inner_text().count("Not settled") == 1
    page.click("text=Latest round")
    assert "Round 3" in page.inner_text("h1")


def test_odd_kinds_of_test_stay_text(pool, page):
    page.goto(pool.url)
    assert page.locator("img, script, [onerror]").count() == 0
    for kind in (HTML_KIND, FORMULA_KIND.strip()):
        for where in ("#quantities", ".tiles", "section[aria-labelledby=tests]"):
            assert kind in page.inner_text(where)


def test_every_download_works(pool, page):
    page.goto(pool.url)
    for name in FORMATS:
        with page.expect_download() as started:
            page.click(f".downloads a:has-text('{name}')")
        assert started.value.suggested_filename == f"round-3-{name}"
        assert started.value.path().read_bytes() == get(pool, f"/v1/exports/{name}").data


@pytest.mark.parametrize("route", ["/", "/rounds/0", "/rounds/1"])
def test_it_fits_a_phone(pool, page, route):
    page.set_viewport_size({"width": 320, "height": 640})
    page.goto(pool.url + route)
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_a_keyboard_reaches_a_charts_numbers(pool, page):
    page.goto(pool.url)
    for key in ("Tab", "Enter", "Tab", "Enter"):  # past the header, into the first table
        page.keyboard.press(key)
    assert page.locator("figure table").first.is_visible()


def test_the_page_allows_nothing_and_is_not_sent_twice(pool):
    reply = get(pool, "/")
    assert reply.headers["Content-Security-Policy"].startswith("default-src 'none'; style-src 'sha")
    assert get(pool, "/", headers={"If-None-Match": reply.headers["ETag"]}).status == 304


@pytest.mark.parametrize(("until", "count"), [(3, 2), (2, 2), (1, 60), (-1, 60)])
def test_the_rounds_that_a_page_reads_are_the_end_of_the_history(pool, until, count):
    rounds = pool.store.rounds
    assert rounds.recent(until, count) == rounds.history()[: until + 1][-count:]


def test_a_pool_from_empty_through_each_trouble(drafter, page):
    def shown():
        page.goto(service.url)
        return [notice.partition(":")[0] for notice in notices(page)]

    with (
        local(PLAIN, drafter, alert_sds=0.1) as service,
        closing(BatchUploader(service.url)) as uploader,
    ):
        assert shown() == ["Starting"]
        service.publish_prior(0)
        assert shown() == ["No evidence yet"]
        assert page.locator(".tiles > div:not(:has-text('Prior only'))").count() == 0

        sync(uploader, phones(PLAIN.layout))
        service.run_round(1)
        assert shown() == ["Alert", "Not settled"]

        service.set_model(PLAIN.with_family("incubation", "gamma"))
        with at_effort(drafter, replace(DRAFT, tune=20, draws=20, min_ess=1e9)):
            assert service.run_round(2).status == "failed"
        assert shown() == ["Alert", "Not settled", "The last refit failed", "The model has changed"]

        swapped = service.run_round(3).publication
        assert shown() == ["Not settled", "Alerts in earlier rounds, whose messages still count"]
        before = service.store.rounds.publication(1)
        gap = abs(
            swapped.report["evidence"]["log_evidence"] - before.report["evidence"]["log_evidence"]
        )
        for text in ("gamma (round 3)", "lognormal (round 1)", f"{gap:.1f}"):
            assert text in page.inner_text("#comparison")

        service.void(1, 4)
        assert shown() == ["No evidence yet"]
        assert page.locator("#comparison").count() == 0
        page.goto(f"{service.url}/rounds/3")
        assert notices(page)[0] == "Void round"
        assert b"voided" in get(service, "/v1/rounds/3/exports/epiparameter.json").data


@pytest.mark.parametrize(
    ("row", "unit", "text"),
    [
        ((5.08, 4.41, 5.83), "days", ("5.1", "days", "4.4 to 5.8")),
        ((5.081, 5.062, 5.101), "days", ("5.08", "days", "5.06 to 5.10")),
        ((0.3, 0.001, 0.999), "share", ("30%", "", "<1 to >99%")),
        ((0.9985, 0.9971, 0.9994), "share", ("99.85%", "", "99.71 to 99.94%")),
        ((0.25, 0.25, 0.25), "share", ("25%", "", "")),
    ],
)
def test_digits_follow_the_interval(row, unit, text):
    assert estimate(dict(zip(("mean", "lower", "upper"), row, strict=True)), unit) == text
