import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest
import urllib3

from epipool.cli import main
from epipool_models.protocol.publication import Publication
from epipool_server.errors import SetupError
from epipool_server.runtime.embedded_redis import EmbeddedRedis
from epipool_server.runtime.launch import WORKER_MODULE
from epipool_server.runtime.processes import claim_port
from epipool_server.runtime.serve import reach_redis
from epipool_server.settings import Settings
from epipool_server.store import Store
from tests.server.helpers import MODEL, faint, get, message, post, total
from tests.support.processes import descendants, is_gone
from tests.support.waiting import wait_for
from tests.workbench.helpers import code_blocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@contextmanager
def serving(folder, *flags):
    command = [sys.executable, "-m", "epipool", "serve", "--data", folder, "--port", "0", *flags]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            yield SimpleNamespace(process=run, url=run.stdout.readline().strip())
        finally:
            run.kill()


def accepts(server, body):
    with suppress(urllib3.exceptions.HTTPError):
        return post(server, "/v1/messages", body=body).status == 200


def is_ready(server):
    with suppress(urllib3.exceptions.HTTPError):
        return get(server, "/readyz").status == 200


def test_serve_from_start_to_clean_stop(tmp_path, capsys):
    data = ["--data", str(tmp_path)]
    with reach_redis(Settings(data_dir=str(tmp_path)), create=True) as redis:
        Store.create(redis, MODEL, shards=2)
    changes = [faint() for _ in range(10)]
    with serving(tmp_path) as server:
        day = int(time.time() // 86_400)
        first = b"".join(message(change, day) for change in changes[:9])
        wait_for(lambda: accepts(server, first), 300)  # once the prior is compiled and published
        with pytest.raises(SetupError, match="cannot listen"):
            claim_port("127.0.0.1", int(server.url.rpartition(":")[2]))

        started = descendants(server.process.pid)
        for pid, command in started.items():
            if "/bin/sh" not in command and WORKER_MODULE not in command:
                os.kill(pid, signal.SIGKILL)
        last = message(changes[9], day)
        wait_for(lambda: accepts(server, last))

        assert main(["admin", "round", *data]) == 0
        assert "Published round 1, on 10 new messages" in capsys.readouterr().out
        wait_for(lambda: get(server, "/readyz").json().get("round") == 1)
        assert Publication.decode(get(server, "/v1/posterior").data).round == 1
        assert main(["admin", "void", "7", *data]) == 2
        assert main(["admin", "codes", "3", *data]) == 0
        assert len(capsys.readouterr().out.split()) == 3
        assert main(["admin", "status", *data]) == 0
        assert "round 1, on 10 messages" in capsys.readouterr().out
        assert main(["admin", "backup", str(tmp_path / "backup"), *data]) == 0

        running = descendants(server.process.pid)
        loads_pymc = {
            command.split()[-1]
            for pid, command in running.items()
            if not is_gone(pid) and "nutpie" in Path(f"/proc/{pid}/maps").read_text()
        }
        assert loads_pymc == {WORKER_MODULE}
        server.process.terminate()
        assert server.process.wait(30) == 0
        wait_for(lambda: all(map(is_gone, [*started, *running])), 10)
        assert "Traceback" not in server.process.stderr.read()

    assert (tmp_path / "operator-secret").stat().st_mode & 0o077 == 0
    assert (
        main(["admin", "restore", str(tmp_path / "backup"), "--data", str(tmp_path / "new")]) == 0
    )
    for folder in (tmp_path, tmp_path / "new"):
        with reach_redis(Settings(data_dir=str(folder))) as redis:
            assert Store(redis).pooled() == total(changes)


def test_the_operators_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    start, admin = (block.splitlines() for block in code_blocks("operations.md", "sh")[:2])
    check, file = start[0].split(" > ")
    assert main(check.split()[1:]) == 0
    Path(file).write_text(capsys.readouterr().out)
    with serving("epipool-data", *start[1].split()[2:]) as server:
        wait_for(lambda: is_ready(server), 300)
        said = []
        for command in admin:
            assert main(command.split()[1:]) == 0
            said.append(capsys.readouterr().out)
    assert "round 0" in said[0]
    assert len(said[1].split()) == 2
    assert "0 new messages" in said[2]
    with reach_redis(Settings(data_dir="restored")) as redis:
        assert Store(redis).rounds.head().published == 0


def test_a_killed_server_leaves_no_process_and_its_folder_is_free(tmp_path):
    with ExitStack() as stack:
        server = stack.enter_context(serving(tmp_path))
        started = descendants(server.process.pid)
        assert any("valkey" in command for command in started.values())
        server.process.kill()
        stack.enter_context(EmbeddedRedis(tmp_path))
        wait_for(lambda: all(map(is_gone, started)), 20)


def test_two_servers_cannot_share_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("epipool_server.runtime.embedded_redis._LOCK_SECONDS", 0.1)
    with EmbeddedRedis(tmp_path), pytest.raises(SetupError, match="another server is using"):
        EmbeddedRedis(tmp_path)


def test_the_web_process_imports_no_pymc():
    code = "import sys, epipool_server.runtime.web_process; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "flask" in loaded.split()
    assert not {"pymc", "pytensor", "nutpie", "arviz"} & set(loaded.split())


def test_a_claimed_port_is_not_claimed_again_before_its_server_listens():
    ports = [claim_port("127.0.0.1") for _ in range(30_000)]
    assert all(port not in ports[at + 1 : at + 9] for at, port in enumerate(ports))
