"""What a cache may keep, and for how long. Numbers start again with each pool; its id does not."""

import hashlib
from dataclasses import dataclass

from flask import Response, request

from epipool_models.protocol.signing import SIGNATURE_HEADER

IMMUTABLE = "public, max-age=31536000, immutable"
BRIEFLY = "public, max-age=60, stale-if-error=604800"
REVALIDATE = "no-cache"


@dataclass(frozen=True)
class Document:
    """Bytes of one pool that never change, with their headers worked out once."""

    pool: str
    body: bytes
    etag: str
    headers: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, pool: str, body: bytes, content_type: str, signature: str = "") -> "Document":
        # Two pools can have the same bytes, such as an empty batch, under different signatures.
        etag = hashlib.sha256(pool.encode() + body).hexdigest()[:32]
        headers = [("Content-Type", content_type), ("ETag", f'"{etag}"')]
        if signature:
            headers.append((SIGNATURE_HEADER, signature))
        return cls(pool, body, etag, tuple(headers))

    def reply(self, cache_control: str) -> Response:
        headers = [*self.headers, ("Cache-Control", cache_control)]
        if request.if_none_match.contains_weak(self.etag):
            return Response(status=304, headers=headers)
        return Response(self.body, headers=headers)

    def numbered_reply(self, cache_control: str) -> Response:
        """For a URL that the next pool will use too, unless it names this one with `?pool=`."""
        return self.reply(cache_control if request.args.get("pool") == self.pool else REVALIDATE)
