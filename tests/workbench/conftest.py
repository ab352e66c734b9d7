import shutil
from contextlib import closing
from dataclasses import replace

import pytest

from epipool.fitting.uploader import BatchUploader
from epipool_server.refit.effort import FULL
from tests.workbench.helpers import ODD_LAYOUT, PLAIN, at_effort, local, phones, sync


@pytest.fixture
def drafter(refitter):
    with at_effort(refitter):
        yield refitter


@pytest.fixture(scope="session")
def pool(refitter):
    """Never changed by a test. Round 0 is the prior, 1 and 2 are drafts, and 3 is settled.

    Its phones list cases, so only the incubation period is learnt.
    """
    population = phones(ODD_LAYOUT)
    with local(replace(PLAIN, layout=ODD_LAYOUT), refitter, alert_sds=50) as service:
        with at_effort(refitter), closing(BatchUploader(service.url)) as uploader:
            service.publish_prior(0)
            for number in (1, 2, 3):
                refitter.effort = FULL if number == 3 else refitter.effort
                sync(uploader, population)
                assert service.run_round(number).published
        yield service


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("browser tests need chromium on PATH (apt-get install chromium)")
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=chromium)) as launched,
    ):
        yield launched


@pytest.fixture
def page(browser):
    """A page that fails its test on any console error, dialog or request to another host."""
    troubles = []

    def note_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:")):
            troubles.append(request.url)

    with closing(browser.new_context(viewport={"width": 1280, "height": 900})) as context:
        opened = context.new_page()
        opened.on("console", lambda message: troubles.append(message.text))
        opened.on("pageerror", lambda error: troubles.append(error))
        opened.on("dialog", lambda dialog: (troubles.append(dialog.message), dialog.dismiss()))
        opened.on("request", note_request)
        yield opened
    assert troubles == []
