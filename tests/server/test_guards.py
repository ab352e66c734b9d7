import json
import re
from dataclasses import fields
from pathlib import Path

import pytest
from urllib3 import HTTPHeaderDict

from epipool.cli import main
from epipool_server.errors import SetupError
from epipool_server.settings import SECRETS, Settings, flag, variable
from epipool_server.store import names
from epipool_server.web.rate_limit import caller_of
from tests.server.helpers import as_operator, call, get, local, post, refusal

SECRET = "a-secret-of-enough-length"


def test_every_operator_route_needs_the_secret(service):
    paths = get(service, "/openapi.json").json()["paths"]
    routes = [(m, re.sub("{.*}", "1", p)) for p in paths if "/admin/" in p for m in paths[p]]
    assert len(routes) >= 10
    right = as_operator(service)["Authorization"]
    for method, route in routes:
        for offered in ("", "Bearer", "Bearer é", right[:-1], right.replace("Bearer", "Basic")):
            reply = call(service, method.upper(), route, headers={"Authorization": offered})
            assert refusal(reply) == (401, "unauthorized")
    assert service.store.jobs.waiting() == []


def test_a_path_that_an_earlier_release_stored_is_not_shown(service):
    entry = {"round": 7, "families": {"incubation": "/home/ada/mine.py:own", "shedding": "plateau"}}
    service.store.redis.read("HSET", names.HISTORY, 7, json.dumps(entry))
    (shown,) = get(service, "/v1/rounds").json()["rounds"]
    assert shown["families"] == {"incubation": "mine.py:own", "shedding": "plateau"}


def test_unknown_routes_and_methods_get_json(service):
    assert refusal(get(service, "/nothing")) == (404, "not_found")
    reply = get(service, "/v1/messages")
    assert refusal(reply) == (405, "method_not_allowed")
    assert "POST" in reply.headers["Allow"]


def test_behind_a_proxy_each_address_has_its_limit_and_metrics_are_private():
    with local(writes_per_minute=3, trusted_proxies=1) as service:

        def write(forwarded):
            empty = {"version": 1, "keys": []}
            return post(service, "/v1/keys", json=empty, headers={"X-Forwarded-For": forwarded})

        # Seven, in case a minute ends among them. What the caller claims is ignored.
        replies = [write(f"198.51.100.{index}, 192.0.2.1") for index in range(7)]
        assert [reply.status for reply in replies[:3]] == [200] * 3
        limited = next(reply for reply in replies if reply.status == 429)
        assert 0 < int(limited.headers["Retry-After"]) <= 60
        assert write("192.0.2.2").status == 200
        assert get(service, "/v1/keys", headers={"X-Forwarded-For": "192.0.2.1"}).status == 200
        assert refusal(get(service, "/metrics")) == (401, "unauthorized")
        metrics = get(service, "/metrics", headers=as_operator(service)).data.decode()
        assert 'epipool_requests_total{route="keys.post_keys",status="429"}' in metrics
        assert "192.0.2" not in metrics


def test_no_form_of_the_forwarded_address_escapes_the_limit():
    forms = {
        "a port": lambda n: [f"192.0.2.1:{5000 + n}"],
        "IPv6 with a port": lambda n: [f"[2001:db8:1::1]:{5000 + n}"],
        "one IPv6 network": lambda n: [f"2001:db8:2::{n}"],
        "a stray quote": lambda n: [f'198.51.100.{n}, ", 192.0.2.2'],
        "a header from each hop": lambda n: [f"198.51.100.{n}", "192.0.2.3"],
        "junk": lambda n: [f"unknown-{n}"],
    }
    with local(writes_per_minute=3, trusted_proxies=1) as service:
        for name, form in forms.items():
            sent = [HTTPHeaderDict([("X-Forwarded-For", v) for v in form(n)]) for n in range(7)]
            statuses = [post(service, "/v1/keys", body=b"", headers=each).status for each in sent]
            assert statuses[:3] == [400] * 3, name
            assert 429 in statuses, name


def test_only_this_machines_own_callers_are_exempt():
    assert caller_of("127.0.0.1", None, 1) is caller_of("::1", None, 0) is None
    assert caller_of("::ffff:127.0.0.1", None, 0) is None
    for forwarded in ("", "localhost, 192.0.2.1", "192.0.2.1", ", ", '", 192.0.2.1'):
        assert caller_of("127.0.0.1", forwarded, 2) is not None
    assert caller_of("192.0.2.1", "127.0.0.1", 0) == caller_of("::ffff:192.0.2.1", None, 0)
    assert caller_of("::ffff:192.0.2.1", None, 0) != caller_of("::ffff:192.0.2.2", None, 0)


@pytest.mark.parametrize(
    ("guards", "missing"),
    [
        ({}, "--tokens and EPIPOOL_OPERATOR_SECRET"),
        ({"tokens": True}, "needs EPIPOOL_OPERATOR_SECRET"),
        ({"operator_secret": SECRET}, "needs --tokens,"),
    ],
)
@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_listening_beyond_loopback_needs_both_guards(host, guards, missing):
    with pytest.raises(SetupError, match=missing):
        Settings(host=host, **guards).check_exposure()
    Settings(host=host, allow_unguarded=True).check_exposure()
    Settings(host=host, tokens=True, operator_secret=SECRET).check_exposure()


def test_flags_win_over_the_environment():
    environment = {"EPIPOOL_PORT": "81", "EPIPOOL_TOKENS": "Yes", "EPIPOOL_KEY_DAYS": "10"}
    read = Settings.read(environment, {"port": 82, "key_days": None})
    assert read == Settings(port=82, tokens=True, key_days=10)


@pytest.mark.parametrize(
    ("words", "environment", "cause"),
    [
        (["serve", "--port", "70000"], {}, "--port is from 0 to 65535"),
        (["serve", "--round-minutes", "nan"], {}, "--round-minutes"),
        (["serve"], {"EPIPOOL_TOKENS": "maybe"}, "EPIPOOL_TOKENS is yes or no"),
        (["serve"], {"EPIPOOL_OPERATOR_SECRET": "short"}, "at least 16"),
        (["serve", "--role", "web"], {}, "needs --redis"),
        (["serve", "--port", "0", "--redis", "nowhere"], {}, "--redis"),
        (["serve", "--port", "0", "--enrolment-hook", "absent:check"], {}, "does not load"),
        (["admin", "round"], {}, "no server is running"),
        (["admin", "backup", "out"], {}, "holds no pool"),
        (["admin", "restore", "absent"], {}, "no such file"),
    ],
)
def test_a_mistake_exits_2_with_its_cause(words, environment, cause, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert main(words) == 2
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_the_manual_lists_every_setting_with_its_default():
    page = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    table = page.partition("## Settings")[2].partition("\n## ")[0]
    listed = dict(re.findall(r"^\| `([-\w]+)` \| (.*?) \|", table, re.MULTILINE))

    def shown(default):
        if isinstance(default, str):
            return f"`{default}`" if default else "none"
        return ("on" if default else "off") if isinstance(default, bool) else f"{default:g}"

    assert listed == {
        variable(s) if s.name in SECRETS else flag(s): shown(s.default) for s in fields(Settings)
    }
