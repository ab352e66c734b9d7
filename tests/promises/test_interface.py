import json

from tests.promises.interface import interface
from tests.support.released import recorded


def takes_every_call(now, then):
    by_place = [
        [name for name, kind, _ in each if kind.startswith("POSITIONAL")] for each in (now, then)
    ]
    required = [{name for name, _, needed in each if needed} for each in (now, then)]
    return (
        by_place[0][: len(by_place[1])] == by_place[1]
        and required[0] <= required[1]
        and {name for name, *_ in then} <= {name for name, *_ in now}
    )


def test_every_released_name_flag_and_route_is_there_and_takes_its_arguments(release):
    today, promised = interface(), json.loads(recorded("interface-v{}.json", release).read_text())
    assert sorted(promised.keys() - today.keys()) == []
    called = {name: then for name, then in promised.items() if then is not None}
    assert [name for name, then in called.items() if not takes_every_call(today[name], then)] == []
