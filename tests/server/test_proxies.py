import json
import socket
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from epipool.cli import main
from epipool_server.private.leader import Leader
from epipool_server.settings import SECRET_FILE, URL_FILE
from tests.server.helpers import local

NAME = "pool.invalid"


class Refusing(BaseHTTPRequestHandler):
    """A proxy that says what it was asked for, and passes nothing on."""

    def do_GET(self):
        self.server.asked.append(self.path)
        body = json.dumps({"error": {"message": "stopped at the proxy"}}).encode()
        self.send_response(403)
        self.end_headers()
        self.wfile.write(body)

    do_CONNECT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def asked(monkeypatch):
    """What has gone to the proxy. NAME is this machine, to whoever does not go through it."""
    resolve = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest: resolve("127.0.0.1", *rest))
    with HTTPServer(("127.0.0.1", 0), Refusing) as proxy:
        proxy.asked = []
        for name in ("http_proxy", "https_proxy", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        for name in ("HTTP_PROXY", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{proxy.server_port}")
        threading.Thread(target=proxy.serve_forever, args=(0.02,)).start()
        yield proxy.asked
        proxy.shutdown()


@pytest.mark.parametrize(
    ("command", "route", "direct_answer"),
    [("admin status", "/v1/admin/status", "Posterior: none"), ("export", "/v1/posterior", "prior")],
)
def test_a_remote_server_is_reached_through_the_proxy(
    service, asked, monkeypatch, capsys, command, route, direct_answer
):
    monkeypatch.setenv("EPIPOOL_OPERATOR_SECRET", service.settings.operator_secret)
    host = service.url.replace("http://127.0.0.1", NAME)
    assert main([*command.split(), "--url", f"http://{host}"]) == 2
    assert "stopped at the proxy" in capsys.readouterr().err
    assert main([*command.split(), "--url", f"https://{host}"]) == 2
    assert (asked[0], asked[-1]) == (f"http://{host}{route}", host)

    asked.clear()
    monkeypatch.setenv("NO_PROXY", NAME)
    main([*command.split(), "--url", f"http://{host}"])
    assert direct_answer in "".join(capsys.readouterr())
    assert asked == []


def test_the_folders_own_server_and_its_secret_never_meet_the_proxy(asked, tmp_path, capsys):
    with local() as service:
        (tmp_path / URL_FILE).write_text(service.url)
        (tmp_path / SECRET_FILE).write_text(service.settings.operator_secret)
        assert main(["admin", "status", "--data", str(tmp_path)]) == 0
        assert main(["export", "--data", str(tmp_path)]) == 2
    assert "not yet published the prior" in capsys.readouterr().err
    assert asked == []


def test_a_proxy_that_cannot_be_used_is_named_without_its_password(asked, monkeypatch, capsys):
    for proxy in ("socks5://user:hunter2@127.0.0.1:1", "http://user:hunter2@127.0.0.1:port"):
        monkeypatch.setenv("HTTP_PROXY", proxy)
        assert main(["export", "--url", f"http://{NAME}"]) == 2
        said = capsys.readouterr().err
        assert "HTTP_PROXY" in said
        assert "hunter2" not in said


def test_the_helpers_secret_never_meets_a_proxy_in_the_clear(asked):
    with local(private=True) as service:
        url = service.settings.helper_url.replace("127.0.0.1", NAME)
        leader = Leader(service.store, replace(service.settings, helper_url=url))
        assert leader.helpers_minimum() == service.settings.min_batch
    assert asked == []
