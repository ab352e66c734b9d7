import csv
import io
import shlex
import threading
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import urllib3

from epipool.cli import main
from epipool.fitting.populations import CasePhones
from epipool.simulation import CaseList, Disease, simulate_cases
from epipool_models.families.model import Model
from epipool_models.quadratic.layout import Layout, Span
from epipool_server.local import LOCAL_SETTINGS, LocalService
from epipool_server.refit.effort import DRAFT

DOCS = Path(__file__).parents[2] / "docs"

HTML_KIND = '<img src=x onerror="alert(1)"></svg>'
FORMULA_KIND = '=HYPERLINK("a/b", "é.peak") '
ODD_LAYOUT = Layout(tests=((HTML_KIND, Span(-7, 30)), (FORMULA_KIND, Span(-3, 20))))
PLAIN = Model(Layout(), damping=1.0)


def outbreak(cases=120, seed=0):
    case_list = CaseList(cases, days=15, longest_window=3, cut_off=False)
    return simulate_cases(Disease(), case_list, np.random.default_rng(seed))


def phones(layout, cases=120):
    return CasePhones(outbreak(cases).study, layout)


def sync(uploader, population):
    publication = uploader.publication()
    uploader.refresh(publication, population.likelihoods(publication))


@contextmanager
def at_effort(refitter, effort=DRAFT):
    before, refitter.effort = refitter.effort, effort
    try:
        yield refitter
    finally:
        refitter.effort = before


def local(model, refitter, **settings):
    return LocalService(model, replace(LOCAL_SETTINGS, **settings), refitter=refitter)


@contextmanager
def working(service):
    stop = threading.Event()
    worker = threading.Thread(target=service.work, args=(stop,))
    worker.start()
    try:
        yield
    finally:
        stop.set()
        worker.join()


def get(service, route, **options):
    with urllib3.PoolManager(retries=False, timeout=60) as http:
        return http.request("GET", service.url + route, **options)


def rows_of(data):
    return list(csv.DictReader(io.StringIO(data.decode())))


def run(capsys, command):
    """The exit status, standard output and standard error of `epipool COMMAND`."""
    status = main(shlex.split(command))
    return status, *capsys.readouterr()


def code_blocks(page, language):
    parts = (DOCS / page).read_text(encoding="utf-8").split(f"```{language}\n")
    return [part.partition("```")[0] for part in parts[1:]]
