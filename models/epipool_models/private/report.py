"""A report: one snapshot, split between the two aggregators and sealed to each with HPKE."""

import struct
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from epipool_models.errors import FormatError
from epipool_models.private.fields import Elements
from epipool_models.private.prio3 import NONCE_BYTES, SEED_BYTES, SumVec
from epipool_models.private.projection import NAME_BYTES, Projection

VERSION = 1
LEADER, HELPER = 0, 1
KEY_BYTES = 32
MOST_BYTES = 140_000

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_128_GCM)
_SEALED_SEEDS = KEY_BYTES + 2 * SEED_BYTES + 16
_HEADER = struct.Struct(f"<3sB{NAME_BYTES}s{NONCE_BYTES}s{2 * SEED_BYTES}s{_SEALED_SEEDS}sI")
HEADER_BYTES = _HEADER.size


@lru_cache(maxsize=4)
def _private(key: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(key)


def public_key(private_key: bytes) -> bytes:
    return _private(private_key).public_key().public_bytes_raw()


def context_of(projection_name: bytes) -> bytes:
    return b"epipool snapshot v1" + projection_name


class Report(NamedTuple):
    """`id` is random, and is Prio's nonce. The helper is sent all but `for_leader`."""

    projection_name: bytes
    id: bytes
    public: bytes
    for_helper: bytes
    for_leader: bytes

    @classmethod
    def of(
        cls,
        projection: Projection,
        vdaf: SumVec,
        encoded: Elements,
        keys: tuple[bytes, bytes],
        random: Callable[[int], bytes],
    ) -> "Report":
        """`keys` are the leader's and the helper's."""
        nonce = random(NONCE_BYTES)
        public, shares = vdaf.shard(
            context_of(projection.name), encoded, nonce, random(vdaf.random_bytes)
        )
        blank = cls(projection.name, nonce, public, b"", b"")
        try:
            leader, helper = (
                _SUITE.encrypt(
                    shares[who], X25519PublicKey.from_public_bytes(keys[who]), blank._info(who)
                )
                for who in (LEADER, HELPER)
            )
        except ValueError:
            raise FormatError("an aggregator's key is not usable") from None
        return blank._replace(for_helper=helper, for_leader=leader)

    def _info(self, who: int) -> bytes:
        return context_of(self.projection_name) + bytes([who]) + self.id + self.public

    def share(self, who: int, private_key: bytes) -> bytes:
        try:
            sealed = self.for_helper if who else self.for_leader
            return _SUITE.decrypt(sealed, _private(private_key), self._info(who))
        except (InvalidTag, ValueError):
            raise FormatError("a share is damaged, or was sealed to another key") from None

    def encode(self) -> bytes:
        return _HEADER.pack(b"EPR", VERSION, *self[:-1], len(self.for_leader)) + self.for_leader

    @classmethod
    def first_of(cls, data: bytes | memoryview) -> "Report":
        """The report at the start of `data`."""
        if len(data) < HEADER_BYTES or data[:4] != b"EPR" + bytes([VERSION]):
            raise FormatError(f"not a report of version {VERSION}")
        *_, name, nonce, public, for_helper, size = _HEADER.unpack_from(data)
        if HEADER_BYTES + size > min(len(data), MOST_BYTES):
            raise FormatError(f"wrong size: a report states {HEADER_BYTES + size:,} bytes")
        return cls(name, nonce, public, for_helper, bytes(data[HEADER_BYTES : HEADER_BYTES + size]))


def encoded(projection: Projection, vdaf: SumVec, snapshot: np.ndarray) -> Elements:
    return vdaf.encode((snapshot + projection.unit).tolist())
