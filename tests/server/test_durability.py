import pytest

from tests.server.helpers import MODEL
from tests.support.redis_servers import alone, cluster, pair
from tests.support.storm import storm


@pytest.mark.parametrize(("start", "mishaps"), [(alone, 3), (pair, 4), (cluster, 7)])
def test_kills_failovers_and_moves_under_load_lose_and_double_nothing(tmp_path, start, mishaps):
    with start(tmp_path) as servers:
        result = storm(tmp_path, servers, messages=800, kills=3, changes=1, model=MODEL)
    assert result.mishaps.total() == mishaps
    assert result.retries > 0
    assert result.pooled_messages == result.messages >= 800
    assert not any(result.faults.values()), result.faults
