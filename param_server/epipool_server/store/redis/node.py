"""Pipelines to one Redis server. They stay on one socket, which WAIT needs."""

from collections.abc import Sequence
from typing import Any

from redis.exceptions import NoScriptError, RedisError, ResponseError

from epipool_server.group_commit import GroupCommit
from epipool_server.store.redis.calls import Argument, Call


class Node:
    """A call that fails has an exception for its reply, so that it does not fail the others."""

    def __init__(self, client: Any, replica_acks: int, wait_ms: int) -> None:
        self.client = client
        self._replica_acks = replica_acks
        self._wait_ms = wait_ms
        self._commits = GroupCommit(self._commit_together)

    def commit(self, calls: Sequence[Call]) -> list[Any]:
        """Write, and wait for the replicas. Threads that come together share one disk flush."""
        return self._commits(calls)

    def _commit_together(self, batch: list[Sequence[Call]]) -> list[list[Any]]:
        joined = [call for calls in batch for call in calls]
        replies = iter(self.exchange(joined, self._replica_acks))
        return [[next(replies) for _ in calls] for calls in batch]

    def exchange(self, calls: Sequence[Call], acks: int = 0) -> list[Any]:
        commands = [call.words for call in calls]
        if acks:
            commands.append(("WAIT", acks, self._wait_ms))
        link = self.client.connection_pool.get_connection()
        try:
            link.send_packed_command([_packed(commands)])
            replies = [_reply(link) for _ in commands]
        except BaseException:
            link.disconnect()  # unread replies would answer the next caller
            raise
        finally:
            self.client.connection_pool.release(link)
        held_by = replies.pop() if acks else 0
        if isinstance(held_by, Exception):
            raise held_by
        if held_by < acks:
            raise RedisError(f"{held_by} replicas hold the write, and --replica-acks is {acks}")
        if unknown := [i for i, reply in enumerate(replies) if isinstance(reply, NoScriptError)]:
            spelt_out = [
                Call(calls[i].key, ("EVAL", calls[i].source, *calls[i].words[2:])) for i in unknown
            ]
            for i, reply in zip(unknown, self.exchange(spelt_out, acks), strict=True):
                replies[i] = reply
        return replies


def _packed(commands: Sequence[Sequence[Argument]]) -> bytes:
    """In one piece: redis-py would send each message apart, and Redis flush the disk for each."""
    parts = []
    for words in commands:
        parts.append(b"*%d\r\n" % len(words))
        for word in words:
            data = word if isinstance(word, bytes) else str(word).encode()
            parts.append(b"$%d\r\n%b\r\n" % (len(data), data))
    return b"".join(parts)


def _reply(link: Any) -> Any:
    try:
        return link.read_response()
    except ResponseError as error:
        return error
