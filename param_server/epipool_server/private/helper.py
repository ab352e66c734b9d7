"""The helper: it checks and adds its share of each report, and gives up only a large enough sum."""

import secrets
from collections.abc import Sequence

from epipool_models.errors import FormatError
from epipool_models.private.prio3 import SEED_BYTES
from epipool_models.private.projection import Projection
from epipool_models.private.report import HEADER_BYTES, HELPER, Report, context_of, public_key
from epipool_server.errors import Refused, SetupError
from epipool_server.private.aggregator import digest_of, prepare, vdaf_of, with_noise
from epipool_server.settings import Settings
from epipool_server.store import names
from epipool_server.store.redis.connection import Connection
from epipool_server.store.reports import ACCEPTED, Reports, Tally, Verdict
from epipool_server.store.slices import keep_first


class Helper:
    """Its key is made the first time, in a Redis that holds no pool."""

    def __init__(self, redis: Connection, settings: Settings) -> None:
        if redis.read("EXISTS", names.CONTROL):
            raise SetupError("this Redis holds a pool, and the helper needs one of its own")
        new: dict[str, bytes | str] = {
            "version": str(names.VERSION),
            "shards": str(settings.shards),
            "key": secrets.token_bytes(32),
        }
        redis.write(keep_first(names.HELPER, new))
        version, shards, self._key = redis.read("HMGET", names.HELPER, *new)
        if int(version) != names.VERSION:
            raise SetupError(f"the helper's store has version {int(version)}, not {names.VERSION}")
        self._settings, self.reports = settings, Reports(redis, int(shards))
        self.public_key = public_key(self._key)

    def _verdict(self, projection: Projection, report: Report, leaders: bytes) -> Verdict:
        try:
            own = prepare(projection, report, HELPER, self._key, self._settings.aggregator_secret)
            vdaf_of(projection).verifier_message(
                context_of(projection.name), [leaders, own.verifier_share]
            )
        except FormatError:
            return Verdict(report.id, digest_of(report), None)
        # With both parts as the phone stated them, each aggregator's joint seed is the message.
        honest = report.public == leaders[-SEED_BYTES:] + own.verifier_share[-SEED_BYTES:]
        return Verdict(report.id, digest_of(report), own.output if honest else None)

    def take(self, projection: Projection, items: Sequence[bytes]) -> list[bool]:
        """Each is a report's header and the leader's verifier share. A repeat gets its answer."""
        verdicts = [self._verdict(projection, Report.first_of(i), i[HEADER_BYTES:]) for i in items]
        self.reports.register(projection.name, projection.pool, projection.epoch)
        records = self.reports.settle(projection.name, verdicts)
        return [records[each.id] == ACCEPTED + each.digest for each in verdicts]

    def release(self, projection: Projection, reports: int, checksum: int) -> Tally:
        """Its share of the sum, with noise. Asked again, it gives the same."""
        released, least = (
            self.reports.released(projection.name),
            max(projection.min_batch, self._settings.min_batch),
        )
        if released is None:
            if (count := self.reports.tally(projection.name).reports) < least:
                code = "too_few" if count >= reports else "mismatch"
                raise Refused(409, code, f"the helper has {count} reports, and needs {least}")
            self.reports.close(projection.name)
            released = self.reports.tally(projection.name)
            if released[:2] == (reports, checksum):
                released = self.reports.released(projection.name, with_noise(projection, released))
        if released is None or released[:2] != (reports, checksum):
            raise Refused(409, "mismatch", "the two aggregators have counted different reports")
        self.reports.forget(projection.pool, projection.epoch)
        return released
