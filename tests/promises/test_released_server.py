import json
import subprocess
import sys
from pathlib import Path

from epipool_client import HttpTransport, Phone
from epipool_models.families.model import Model
from epipool_models.families.model_file import read_model
from epipool_models.protocol import legacy
from epipool_server.local import LocalService
from tests.support.released import RELEASES, environment


def test_a_folder_that_the_released_server_wrote_opens_whole_and_goes_on(
    released, release, tmp_path, refitter
):
    script = Path(__file__).with_name("released_server.py")
    command = [sys.executable, "-P", script, tmp_path]
    held = json.loads(subprocess.check_output(command, env=environment(released)))
    model = read_model(tmp_path / "model.toml").to_json()
    assert held["model"].pop("priors").items() <= model["priors"].items()
    assert held["model"].items() <= model.items()
    with LocalService(Model(), data_dir=tmp_path / "data", refitter=refitter) as service:
        service.clock.set(held["now"])
        assert service.signing_key.hex() == held["key"]
        then = legacy.schema(service.store.models.current().layout, RELEASES.index(release) + 1)
        assert service.pooled().placed(then).terms.tolist() == held["sum"]
        assert service.pooled().placed(then) == service.pooled()
        assert service.pooled().daily.terms.tolist() == held["daily"]
        http = HttpTransport(service.url)
        assert b"Round 1" in http("GET", "/", b"", {}).body
        assert http("GET", "/v1/exports/summary.csv", b"", {}).status == 200

        service.seal_keys()
        assert service.run_round(0).publication.report["evidence"]["phones"] == 2
        for name in ("well.db", "case.db"):
            with Phone(tmp_path / name, service.url, service.signing_key, clock=service.clock) as p:
                assert p.sync().contacts_heard == (name == "well.db")
                assert p.withdraw().withdrawn
        assert not service.pooled()
