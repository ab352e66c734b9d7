"""The pooling service."""

from epipool_server.caches import ensure_caches

ensure_caches()  # before anything imports a compiler
