"""Finding, among known pairs, the groups of people who are all known to each other."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from epipool_client.inference.groups import MOST_MEMBERS

# Groups that overlap much have loops between them, which conditioning within each does not mend.
_MOST_GROUPS_EACH = 3

Pair = tuple[int, int]  # the lower first


def _neighbours(pairs: Iterable[Pair]) -> dict[int, dict[int, None]]:
    """Each person's, in the order of the pairs."""
    found: dict[int, dict[int, None]] = defaultdict(dict)
    for a, b in pairs:
        found[a][b] = found[b][a] = None
    return found


def find_cliques(
    pairs: Sequence[Pair], homes: Iterable[Sequence[int]]
) -> Iterator[tuple[list[int], list[Pair], bool]]:
    """Each group's members, the pairs that it takes, and whether it is one of the `homes`.

    `pairs` come with the most contact first. Each goes to one group at most.
    """
    neighbours, free, tried = _neighbours(pairs), set(pairs), set[Pair]()
    joined: Counter[int] = Counter()

    def take(members: list[int]) -> list[Pair]:
        taken = [pair for pair in combinations(members, 2) if pair in free]
        free.difference_update(taken)
        joined.update(members)
        return taken

    for members in map(sorted, homes):
        if 1 < len(members) <= MOST_MEMBERS:
            yield members, take(members), True
    for a, b in pairs:
        if (a, b) not in free or (a, b) in tried:
            continue
        members = [a, b]
        candidates = [each for each in neighbours[a] if each in neighbours[b]]
        # Housemates who are also colleagues must not pull a workplace towards their home.
        candidates.sort(key=lambda each: (min(a, each), max(a, each)) not in free)
        for each in candidates:
            if all(each in neighbours[member] for member in members):
                members.append(each)
        members.sort()
        tried.update(combinations(members, 2))
        if 2 < len(members) <= MOST_MEMBERS and max(joined[m] for m in members) < _MOST_GROUPS_EACH:
            yield members, take(members), False
