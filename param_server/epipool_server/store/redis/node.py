"""Pipelines to one Redis server. They stay on one socket, which WAIT needs."""

from collections.abc import Sequence
from typing import Any

from redis.exceptions import NoScriptError, RedisError, ResponseError

from epipool_server.group_commit import GroupCommit
from epipool_server.store.redis.calls import Argument, Call, as_dict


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

    def hang_up(self) -> None:
        """Close the idle connections, so that the next call dials the address afresh."""
        self.client.connection_pool.disconnect(inuse_connections=False)

    def holdings(self, in_cluster: bool) -> tuple[object, ...]:
        """Something that changes if the server is replaced, or gains or loses a slot."""
        run_id = self.client.info("server").get("run_id")
        if not in_cluster:
            return (run_id,)
        lines = self.client.execute_command("CLUSTER", "NODES").splitlines()
        epoch, _, *slots = next(line for line in lines if b"myself" in line).split()[6:]
        if any(slot.startswith(b"[") for slot in slots):
            raise RedisError("a slot is being moved; try again when it has")
        return run_id, epoch, *slots

    def _commit_together(self, batch: list[Sequence[Call]]) -> list[list[Any]]:
        joined = [call for calls in batch for call in calls]
        replies = iter(self.exchange(joined, self._replica_acks))
        return [[next(replies) for _ in calls] for calls in batch]

    def exchange(self, calls: Sequence[Call], acks: int = 0) -> list[Any]:
        # HELLO gives the server's role. A primary that has stepped down still answers reads.
        commands = [*(call.words for call in calls), ("HELLO",)]
        if acks:
            # WAITAOF would promise a flush too, but replicas report theirs only once a second.
            commands.append(("WAIT", acks, self._wait_ms))
        link = self.client.connection_pool.get_connection()
        try:
            link.send_packed_command([_packed(commands)])
            replies = [_reply(link) for _ in commands]
            held_by = replies.pop() if acks else 0
            _check_standing(replies.pop(), held_by, acks)
        except BaseException:
            # Unread replies would answer the next caller, and the address may now lead elsewhere.
            link.disconnect()
            self.hang_up()
            raise
        finally:
            self.client.connection_pool.release(link)
        if unknown := [i for i, reply in enumerate(replies) if isinstance(reply, NoScriptError)]:
            spelt_out = [
                Call(calls[i].key, ("EVAL", calls[i].source, *calls[i].words[2:])) for i in unknown
            ]
            for i, reply in zip(unknown, self.exchange(spelt_out, acks), strict=True):
                replies[i] = reply
        return replies


def _check_standing(hello: Any, held_by: Any, acks: int) -> None:
    # A proxy may not know HELLO, and then leads to the primary by itself.
    if isinstance(hello, list) and as_dict(hello).get(b"role") == b"replica":
        raise RedisError("the server is a replica, and --redis must lead to the primary")
    if isinstance(held_by, Exception):
        raise held_by
    if held_by < acks:
        raise RedisError(f"{held_by} replicas hold the write, and --replica-acks is {acks}")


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
