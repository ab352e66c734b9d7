"""Run on the released sources: fill a data folder, and print what it should be found to hold."""

import json
import sys
from pathlib import Path

from epipool_client import Phone
from epipool_models.families.model import Model
from epipool_models.families.model_file import format_model
from epipool_server.local import LocalService

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    (folder / "model.toml").write_text(format_model(Model().to_json()))
    with LocalService(Model(), data_dir=folder / "data") as service:
        service.clock.set(20_000.5 * 86_400)
        service.publish_prior(0)
        with (
            Phone(folder / "case.db", service.url, service.signing_key, clock=service.clock) as a,
            Phone(folder / "well.db", service.url, service.signing_key, clock=service.clock) as b,
        ):
            a.record_sighting(b.broadcast(), 7200, 50)
            b.record_sighting(a.broadcast(), 7200, 50)
            b.sync()
            service.run_round(0)
            service.clock.advance(days=1)
            a.record_symptoms()
            a.record_test("pcr", True)
            a.sync()  # its message and its key are still waiting when the server stops
        pooled = service.pooled()
        held = {
            "now": service.clock(),
            "key": service.signing_key.hex(),
            "model": Model().to_json(),
        }
        daily = pooled.daily.terms.tolist() if hasattr(pooled, "daily") else []
        print(json.dumps(held | {"sum": pooled.terms.tolist(), "daily": daily}))
