"""What lies between a phone and its server: proxies, caches and slow lines."""

import base64
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import urllib3

from epipool_client import PhoneError
from epipool_models.protocol.signing import SIGNATURE_HEADER, Signed, sign
from epipool_models.proxies import connection_pool
from tests.phone.helpers import DAY, Line, fall_ill, sent, state, warned
from tests.support.world import world


@pytest.fixture
def proxy(monkeypatch):
    """Its list of `(url, login)`. It refuses every request."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append((self.path, self.headers["Proxy-Authorization"]))
            self.send_error(502)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        for name in ("http_proxy", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("HTTP_PROXY", f"http://ana:p%40ss@127.0.0.1:{server.server_port}")
        yield seen
        server.shutdown()


def test_a_phone_goes_through_the_proxy_unless_told_not_to(town, proxy, monkeypatch):
    phone = town.phone()
    assert "502" in phone.sync().problems[0]
    login = "Basic " + base64.b64encode(b"ana:p@ss").decode()
    assert proxy[1:] == [(f"{town.service.url}/v1/posterior", login)]
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    assert not phone.sync().problems
    assert len(proxy) == 2


def test_another_machines_proxy_is_not_asked_for_loopback(proxy, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", "proxy.invalid:3128")
    chosen = [type(connection_pool(f"http://{host}")) for host in ("[::1]:80", "pool.invalid")]
    assert chosen == [urllib3.PoolManager, urllib3.ProxyManager]


def test_behind_a_cache_a_new_pool_gets_its_own_batches():
    with world() as old, world() as new:
        servers, cache = [old], {}

        def through_cache(method, path, body, headers):
            if method == "GET" and path in cache:
                return cache[path]
            reply = Line(servers[-1]).http(method, path, body, headers)
            named = {name.lower(): value for name, value in reply.headers.items()}
            if SIGNATURE_HEADER.lower() in named:  # the operator keeps one signing key
                kinds = {"posterior": Signed.PUBLICATION, "time": Signed.TIME}
                kind = kinds.get(path.split("/")[2], Signed.BATCH)
                named[SIGNATURE_HEADER.lower()] = sign(
                    old.service.store.private_key, kind, reply.body
                )
            reply = reply._replace(headers=named)
            if "immutable" in named.get("cache-control", ""):
                cache[path] = reply
            return reply

        phones = [old.phone(server=through_cache) for _ in range(4)]
        for server, (reader, case) in ((old, phones[:2]), (new, phones[2:])):
            servers.append(server)
            warned(old, 8, reader, case)
            new.service.clock.set(old.now)
            assert case.sync().keys_published == 1
            server.service.seal_keys()
            report = reader.sync()
            assert (report.problems, report.contacts_heard) == ([], 1)
        assert any("/v1/keys/1" in path for path in cache)


def meanwhile(line, route, call):
    """Have another thread make `call` while the reply from `route` is on its way, once."""
    results = []

    def alter(path, reply):
        if route in path and not results:
            with ThreadPoolExecutor(1) as thread:
                results.append(thread.submit(call))
                results[0].exception(timeout=30)  # only a held lock could take this long
        return reply

    line.alter = alter
    return results


@pytest.mark.parametrize("route", ["/v1/posterior", "/v1/keys/", "/v1/messages"])
def test_the_radio_and_the_screens_work_while_a_sync_waits(town, tmp_path, route):
    before, line = town.service.pooled(), Line(town)
    reader, case = warned(town, 8, town.phone(tmp_path / "phone.db", line))
    town.sync(reader, case)
    town.next_day()

    def use():
        reader.record_sighting(bytes(16), 900, 50)
        with pytest.raises(PhoneError, match="no partner"):
            reader.unpair("nobody")
        return reader.broadcast(), reader.advice()

    done = meanwhile(line, route, use)
    assert town.sync(reader)[0].contacts_heard == 1
    assert done[0].result()[0] == reader.broadcast()
    assert town.service.pooled() - before == sent(reader) + sent(case)
    held = state(reader)
    reader.close()
    assert state(town.phone(tmp_path / "phone.db")) == held
    assert len(held.sightings) == 2


def test_an_illness_recorded_during_a_sync_is_published_by_it(town):
    line = Line(town)
    case = town.phone(server=line)
    town.meet(case, town.phone(), 8)
    town.next_day()
    meanwhile(line, "/v1/messages", lambda: fall_ill(case))
    assert town.sync(case)[0].keys_published == 1


@pytest.mark.parametrize("route", ["/v1/keys/", "/v1/messages"])
def test_a_sighting_recorded_late_during_a_sync_finds_its_key(town, route):
    line = Line(town)
    reader, case = town.phone(server=line), town.phone()
    heard = case.broadcast()
    case.record_sighting(reader.broadcast(), 7200, 50)
    town.sync(reader)
    town.next_day()
    fall_ill(case)
    town.sync(case, reader)
    town.next_day()
    town.service.seal_keys()
    meanwhile(line, route, lambda: reader.record_sighting(heard, 7200, 50, town.now - 2 * DAY))
    assert town.sync(reader)[0].contacts_heard == 1


def test_the_file_is_flushed_through_the_drives_cache(town, tmp_path):
    database = town.phone(tmp_path / "phone.db")._device.storage._database
    assert database.execute("PRAGMA fullfsync").fetchone() == (1,)
