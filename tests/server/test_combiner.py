import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from epipool_server.group_commit import GroupCommit


def test_threads_that_wait_go_together_and_share_only_their_own_batchs_failure():
    batches, started, release = [], threading.Event(), threading.Event()

    def work(items):
        batches.append(sorted(items))
        started.set()
        release.wait()
        return [12 // item for item in items]

    combined = GroupCommit(work)
    for others, fails in (([2, 3, 4], False), ([0, 6], True)):
        started.clear()
        release.clear()
        with ThreadPoolExecutor(4) as threads:
            first = threads.submit(combined, 1)
            started.wait()
            rest = [threads.submit(combined, item) for item in others]
            while len(combined._waiting) < len(others):
                pass
            release.set()
        assert first.result() == 12
        assert batches[-2:] == [[1], others]
        for item, future in zip(others, rest, strict=True):
            if fails:
                with pytest.raises(ZeroDivisionError):
                    future.result()
            else:
                assert future.result() == 12 // item
