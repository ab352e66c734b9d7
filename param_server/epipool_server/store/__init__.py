"""Everything the service keeps, in Redis. `names` spells the keys."""

import secrets
from typing import Any

from epipool_models.families.model import Model
from epipool_models.private.projection import Projection
from epipool_models.protocol.signing import new_private_key, public_key
from epipool_models.quadratic.likelihood import Likelihood
from epipool_server.errors import SetupError, Unavailable
from epipool_server.settings import Settings
from epipool_server.store import names
from epipool_server.store.board import Board
from epipool_server.store.devices import Devices
from epipool_server.store.jobs import Jobs
from epipool_server.store.models import Models, encode_model
from epipool_server.store.pool import Pool
from epipool_server.store.redis.calls import Script
from epipool_server.store.redis.connection import Connection
from epipool_server.store.reports import Reports
from epipool_server.store.rounds import Rounds
from epipool_server.sums import Sums

__all__ = ["Store", "connect"]

_CREATE = Script(
    """
    if redis.call('EXISTS', KEYS[1]) == 1 then return end
    redis.call('HSET', KEYS[1], 'model_number', 1, 'model', ARGV[1], unpack(ARGV, 2))
    redis.call('HSET', KEYS[2], 1, ARGV[1])
    """
)

# Writes a field back as it is. It creates nothing, so that an emptied Redis stays empty.
_REWRITE = Script(
    """
    local held = redis.call('HGET', KEYS[1], ARGV[1])
    if held then redis.call('HSET', KEYS[1], ARGV[1], held) end
    """
)


def connect(settings: Settings) -> Connection:
    """A connection to the Redis that the settings name, to pass to `Store`."""
    return Connection(settings.redis, settings.replica_acks, settings.redis_timeout_seconds)


class Store:
    """An existing pool. It relies on nothing that can change, so many may be open at once."""

    def __init__(self, redis: Connection) -> None:
        version, pool_id, shards, signing_key, token_seed, private = redis.read(
            "HMGET",
            names.CONTROL,
            "version",
            "pool",
            "shards",
            "signing_key",
            "token_seed",
            "private",
        )
        if version is None:
            raise Unavailable("this Redis holds no pool")
        if int(version) != names.VERSION:
            raise SetupError(
                f"the store has version {int(version)}, and this release reads {names.VERSION}"
            )
        self.redis = redis
        self.pool_id: str = pool_id.decode()
        self.private_key: bytes = signing_key
        self.public_key = public_key(signing_key)
        self.token_seed: bytes = token_seed
        self.private = private == b"1"
        self.reports = Reports(redis, int(shards))
        self.models = Models(redis)
        self.pool = Pool(redis, int(shards), self.models)
        self.board = Board(redis, int(shards), signing_key)
        self.rounds = Rounds(redis, signing_key, self.models)
        self.devices = Devices(redis, int(shards))
        self.jobs = Jobs(redis)

    @classmethod
    def create(cls, redis: Connection, model: Model, shards: int, private: bool = False) -> "Store":
        """Open the pool, first making it with `model` if there is none."""
        if not redis.read("EXISTS", names.CONTROL):
            if redis.read("EXISTS", names.HELPER):
                raise SetupError("this Redis is a helper's, and a pool needs one of its own")
            if redis.keys(names.PREFIX) and not redis.read("EXISTS", names.CONTROL):
                raise SetupError(
                    "this Redis holds part of a pool, as an interrupted restore leaves; "
                    "empty it and restore again"
                )
            call = _CREATE(
                [names.CONTROL, names.MODELS],
                encode_model(model),
                *("version", names.VERSION, "pool", secrets.token_hex(8), "shards", shards),
                *("signing_key", new_private_key(), "token_seed", secrets.token_bytes(32)),
                *(("private", 1) if private else ()),
            )
            redis.write(call)
        if (store := cls(redis)).private != private:
            kind, flag = ("private", "give") if store.private else ("clear", "leave out")
            raise SetupError(f"this pool was made {kind}, and cannot change: {flag} --private")
        return store

    def check_writes(self) -> None:
        """Raise Unavailable if a write would: Redis can answer reads, and still take none."""
        shards = (_REWRITE([shard.state], "open") for shard in self.pool.shards.all)
        self.redis.write_all([_REWRITE([names.CONTROL], "version"), *shards])

    def sums(self) -> Sums:
        """Every message accepted so far and not voided, published or not."""
        while True:
            head = self.rounds.head()
            total = self.rounds.sums(head.published) or Sums.zero()
            total += self.pool.sums(head.awaits)
            if self.rounds.head() == head:
                return total

    def pooled(self) -> Likelihood:
        """The likelihood of `sums`, in the coordinates of the current model."""
        return self.sums().likelihood.placed(self.models.current().layout.schema)

    def _new_messages(self) -> int:
        head = self.rounds.head()
        if not self.private:
            return self.pool.count(head.awaits)
        latest = self.rounds.publication(head.published)
        projection = latest and latest.report["private"]["frame"]
        return (
            self.reports.tally(Projection.from_json(projection).name).reports if projection else 0
        )

    def status(self) -> dict[str, Any]:
        """What is published and what is waiting, as `epipool admin status` shows it."""
        head = self.rounds.head()
        return {
            "pool": self.pool_id,
            "latest": self.rounds.entry(head.published),
            "last_outcome": self.rounds.noted("last_outcome"),
            "open_round": self.pool.shards.open_number(),
            "voided_rounds": list(head.voided),
            "new_messages": self._new_messages(),
            "unfolded_messages": sum(self.pool.backlog()),
            "last_batch": self.board.span()[1],
            "waiting_keys": self.board.waiting(),
            "worker_alive": self.jobs.worker_is_alive(),
        }

    def expire(self, today: int, settings: Settings) -> None:
        # A day of grace, for web machines whose clocks are behind this one's.
        """Erase all that the settings no longer keep on the UTC day `today`."""
        self.pool.shards.forget(today - settings.message_days - 1)
        self.devices.issued.forget(today - 1)
        self.devices.spent.forget(today - 1)
        self.devices.codes.forget(today - settings.code_days)
        self.board.expire(today - settings.key_days)
        self.rounds.expire(today - settings.round_days)
