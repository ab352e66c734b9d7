"""Serves `PhoneProcess`. It uses only released names, so it runs on any release."""

import pickle
import sys
import time
from dataclasses import asdict, is_dataclass

import epipool_client


def plain(value):
    if isinstance(value, list):
        return [plain(each) for each in value]
    return asdict(value) if is_dataclass(value) else value


class Server:
    def open(self, path, url, server_key, options):
        http, self.traffic = epipool_client.HttpTransport(url), []

        def transport(method, route, body, headers):
            reply = http(method, route, body, headers)
            self.traffic.append((self.now, method, route, body, dict(headers), tuple(reply)))
            return reply

        self.phone = epipool_client.Phone(
            path, transport, server_key, clock=lambda: self.now, **options
        )
        return epipool_client.__file__

    def requests(self):
        traffic, self.traffic = self.traffic, []
        return traffic

    def timed_sync(self):
        started = time.process_time()
        report = self.phone.sync()
        if report.problems or "numba" in sys.modules:
            raise RuntimeError(report.problems or "numba was loaded")
        return time.process_time() - started

    def pair(self, name):
        self.pairing = self.phone.pair(name)
        return self.pairing.offer

    def join(self, name, invitation):
        self.phone.groups.join(name, invitation)

    def __getattr__(self, name):
        return getattr(
            self.pairing if name in ("accept", "challenge", "finish") else self.phone, name
        )


if __name__ == "__main__":
    server = Server()
    while sys.stdin.buffer.peek(1):
        server.now, name, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(plain(getattr(server, name)(*arguments)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
    server.phone.close()
