"""Every Redis key. Each is a hash, and keys that one script touches share a `{tag}`, so a slot.

Streams are avoided on purpose: their entries carry the millisecond of arrival.
"""

from dataclasses import dataclass
from functools import cached_property

VERSION = 1
PREFIX = "epipool:"

# version, pool, shards, signing_key, token_seed, model, model_number, published, voided, ...
CONTROL = PREFIX + "{control}:state"
MODELS = PREFIX + "{control}:models"  # number -> model
HISTORY = PREFIX + "{control}:history"  # round -> its summary, kept for good
KEPT_ROUNDS = PREFIX + "{control}:kept-rounds"  # round -> day, while its files are kept
KEPT_BATCHES = PREFIX + "{control}:kept-batches"  # batch -> day, while it is kept
JOBS = PREFIX + "{control}:jobs"  # id -> what the operator asked for
RESULTS = PREFIX + "{control}:results"  # id -> how it went
LEASE = PREFIX + "{control}:lease"  # holder; expires by itself
HEARTBEAT = PREFIX + "{control}:heartbeat"  # present while a worker runs

EPOCHS = PREFIX + "{control}:epochs"  # a projection's name -> pool:epoch, while its ids are kept
RELEASES = PREFIX + "{control}:releases"  # a projection's name -> what was released, kept for good
HELPER = PREFIX + "{control}:helper"  # version, shards, key; a helper has this in place of CONTROL

# What belongs to running processes, not to the pool.
TRANSIENT = frozenset({JOBS, RESULTS, LEASE, HEARTBEAT})


def round_files(number: int) -> str:
    """publication, signature, draws, record, sums"""
    return f"{PREFIX}{{control}}:round:{number}"


def batch(number: int) -> str:
    """body and signature, of the whole; index, load"""
    return f"{PREFIX}{{batch.{number}}}"


def slices(number: int, shard: int) -> str:
    """name -> a slice of that batch; sealed, once all are there"""
    return f"{PREFIX}{{slices.{number}.{shard}}}"


@dataclass(frozen=True)
class Shard:
    """One slot's worth of a family of keys: `pool`, `board`, `reports`, `codes`, or tokens'."""

    family: str
    index: int

    def _key(self, name: str) -> str:
        return f"{PREFIX}{{{self.family}.{self.index}}}:{name}"

    @cached_property
    def state(self) -> str:
        """open: the round or batch that is filling. forgotten_before: a day."""
        return self._key("state")

    @cached_property
    def days(self) -> str:
        """The days for which `day` exists."""
        return self._key("days")

    def day(self, day: int) -> str:
        """What expires together: message ids, owners of keys, codes, issued or spent tokens."""
        return self._key(f"day:{day}")

    @cached_property
    def inbox(self) -> str:
        """round:day:id -> a message that is not yet in `sums`"""
        return self._key("inbox")

    @cached_property
    def counts(self) -> str:
        """round -> messages accepted"""
        return self._key("counts")

    @property
    def sums(self) -> str:
        """round -> the sum of its folded messages"""
        return self._key("sums")

    def pending(self, number: int) -> str:
        """key -> day, payload and readers, for a batch that is not yet sealed"""
        return self._key(f"pending:{number}")

    def epoch(self, name: bytes) -> list[str]:
        """closed and tally; id -> its record; id -> what is needed to ask the helper again"""
        return [self._key(f"{name.hex()}:{part}") for part in ("state", "ids", "journal")]

    @property
    def devices(self) -> str:
        """The hashes of enrolled devices' credentials."""
        return self._key("devices")
