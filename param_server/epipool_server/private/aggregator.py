"""What the leader and the helper do alike."""

import hashlib
from functools import lru_cache

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from epipool_models.private.fields import FIELD64
from epipool_models.private.prio3 import Prepared, SumVec
from epipool_models.private.projection import Projection
from epipool_models.private.report import Report, context_of
from epipool_server.private.compiled import compiled_field
from epipool_server.private.noise import draw_noise
from epipool_server.store.reports import Tally

REPORTS_AT_ONCE = 32


def derived(secret: bytes, purpose: str) -> bytes:
    return HKDF(SHA256(), 32, salt=None, info=f"epipool {purpose} v1".encode()).derive(secret)


def bearer_of(aggregator_secret: str) -> str:
    return derived(aggregator_secret.encode(), "leader").hex()


def digest_of(report: Report) -> bytes:
    """Of the part that both see. Its public share binds the leader's share of the snapshot."""
    return hashlib.sha256(report.public + report.for_helper).digest()[:16]


@lru_cache(maxsize=4)
def vdaf_of(projection: Projection) -> SumVec:
    return projection.vdaf(compiled_field())


def prepare(
    projection: Projection, report: Report, who: int, private_key: bytes, secret: str
) -> Prepared:
    key, share = derived(secret.encode(), "verify key"), report.share(who, private_key)
    return vdaf_of(projection).verify_init(
        key, context_of(projection.name), who, report.id, report.public, share
    )


def with_noise(projection: Projection, tally: Tally) -> Tally:
    noise = FIELD64.array([each % FIELD64.modulus for each in draw_noise(projection)])
    return tally._replace(total=FIELD64.add(tally.total, noise))
