import pytest

from epipool_server.store import Store
from tests.server.helpers import DAY, MODEL, NOON, get, local, refusal

NUMBERED = [
    "/v1/keys/1",
    "/v1/keys/1/index",
    "/v1/keys/1/slices/common",
    "/v1/rounds/0",
    "/v1/rounds/0/draws",
    "/v1/rounds/0/exports/summary.csv",
    f"/v1/tokens/{DAY}",
]


@pytest.fixture(scope="module")
def pools(refitter):
    """Two pools with the same history."""
    with local(refitter, tokens=True) as old, local(refitter, tokens=True) as new:
        for service in (old, new):
            service.clock.set(NOON)
            service.publish_prior(0)
            service.seal_keys()
        yield old, new


@pytest.mark.parametrize("route", NUMBERED)
def test_a_numbered_url_is_kept_only_under_its_pools_id(pools, route):
    old, new = pools
    named = get(new, f"{route}?pool={new.store.pool_id}")
    assert named.status == 200
    assert named.headers["Cache-Control"].startswith("public, max-age=")

    for other in (old.store.pool_id, ""):
        wrong = get(new, f"{route}?pool={other}")
        assert refusal(wrong) == (404, "wrong_pool")
        assert wrong.headers["Cache-Control"] == "no-store"

    bare = get(new, route, headers={"If-None-Match": get(old, route).headers["ETag"]})
    assert (bare.status, bare.data) == (200, named.data)
    assert bare.headers["Cache-Control"] == "no-cache"
    unchanged = get(new, route, headers={"If-None-Match": bare.headers["ETag"]})
    assert (unchanged.status, unchanged.headers["Cache-Control"]) == (304, "no-cache")


def example_of(path, number):
    return path.format(
        number=number, day=DAY, nonce="0" * 32, name="common" if "slices" in path else "summary.csv"
    )


def test_no_url_without_an_id_is_fresh_for_over_a_minute(pools):
    _, service = pools
    paths = get(service, "/openapi.json").json()["paths"]
    readable = [path for path in paths if "get" in paths[path] and "/admin/" not in path]
    for path in [*readable, "/rounds/{number}"]:
        route = example_of(path, int("keys" in path))
        reply = get(service, route)
        assert reply.status == 200, route
        lifetime = reply.headers["Cache-Control"].partition(", stale-if-error")[0]
        assert lifetime in ("no-store", "no-cache", "public, max-age=60"), route
    for path in readable:
        if any(each["name"] == "pool" for each in paths[path]["get"]["parameters"]):
            route = example_of(path, 1)
            assert refusal(get(service, f"{route}?pool=other")) == (404, "wrong_pool")


def test_if_none_match_is_read_as_a_list_of_tags(pools):
    _, service = pools
    tag = get(service, "/v1/posterior").headers["ETag"]
    for header, status in ((f'"other", W/{tag}', 304), ("*", 304), (f'"x{tag[1:]}', 200)):
        assert get(service, "/v1/posterior", headers={"If-None-Match": header}).status == status


def test_a_running_server_answers_for_the_pool_that_replaced_its_own():
    with local(refresh_seconds=60) as service:
        old = service.store
        assert get(service, f"/v1/keys?pool={old.pool_id}").status == 200
        old.redis.primaries()[0].flushall()
        new = Store.create(old.redis, MODEL, shards=2)
        assert get(service, f"/v1/keys?pool={new.pool_id}").status == 200
        assert refusal(get(service, f"/v1/keys?pool={old.pool_id}")) == (404, "wrong_pool")
