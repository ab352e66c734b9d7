import json
from pathlib import Path

from epipool_client import HttpTransport
from epipool_client.pool import ledger

DAY = 86_400
HOUR = 3600
FIXTURE = Path(__file__).parents[1] / "fixtures" / "phone-v1.sqlite"


def state(phone):
    return phone._device.state


def sent(phone):
    """What the phone believes that the pool holds of it."""
    return ledger.sent(state(phone).account)


def fall_ill(phone):
    return phone.record_symptoms(), phone.record_test("pcr", True)


def warned(town, weight=4.0, reader=None, case=None):
    """Two phones meet, and the next day one is ill. Neither has synced since."""
    reader, case = reader or town.phone(), case or town.phone()
    town.meet(reader, case, weight)
    town.next_day()
    fall_ill(case)
    return reader, case


class Line:
    """A transport that logs its requests, and that a test can cut or tamper with."""

    def __init__(self, town):
        self.http = HttpTransport(town.service.url)
        self.requests = []
        self.lose_request = self.lose_reply = lambda method, path: False
        self.alter = lambda path, reply: reply

    def __call__(self, method, path, body, headers):
        if self.lose_request(method, path):
            raise OSError("no signal")
        self.requests.append((method, path, body))
        reply = self.http(method, path, body, headers)
        if self.lose_reply(method, path):
            raise OSError("timed out")
        return self.alter(path, reply)

    def offline(self, offline=True):
        self.lose_request = lambda method, path: offline

    def bodies(self, path):
        return [body for method, at, body in self.requests if (method, at) == ("POST", path)]

    def uploaded(self):
        return [key for body in self.bodies("/v1/keys") for key in json.loads(body)["keys"]]


def at(route):
    return lambda method, path: (method, path) == ("POST", route)
