"""Turn the Haslemere proximity data of Kissler et al. into a contacts table.

The input is HaslemereProximity.csv from github.com/skissler/HaslemereDataset. The output, one row
for each pair and day, is for `epipool simulate DIR --contacts OUTPUT`.

A day's weight is 0.5, or 1 from 15 minutes together, 2 from an hour and 3 from four hours. A pair
is known on a day with an hour together, or if it meets on two days.
"""

import argparse
import csv
import sys
from collections import Counter
from pathlib import Path

from epipool.errors import InputError

STEPS_A_DAY = 192  # from 07:00 to 23:00
STEP_MINUTES = 5
WEIGHT_FROM_MINUTES = {0: 0.5, 15: 1.0, 60: 2.0, 240: 3.0}
FAMILIAR_MINUTES = 60  # a pair is known after this long in one day, or if it meets on two days


def minutes_together(proximity: Path, metres: float) -> Counter[tuple[int, int, int]]:
    """(day, a, b) -> minutes spent at most this far apart."""
    close = set()
    with proximity.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        for number, row in enumerate(csv.DictReader(stream), 2):
            try:
                a, b = sorted((int(row["user1_id"]), int(row["user2_id"])))
                if float(row["distance_m"]) <= metres and a != b:
                    close.add((int(row["time_step"]), a, b))
            except (KeyError, TypeError, ValueError):
                raise InputError(
                    f"{proximity}, row {number}: expected numbers under time_step, user1_id, "
                    "user2_id and distance_m"
                ) from None
    minutes: Counter[tuple[int, int, int]] = Counter()
    for step, a, b in close:
        minutes[(step - 1) // STEPS_A_DAY, a, b] += STEP_MINUTES
    return minutes


def write_contacts(minutes: Counter[tuple[int, int, int]], output: Path) -> None:
    days_met = Counter((a, b) for _, a, b in minutes)
    with output.open("x", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(["date", "a", "b", "weight", "known"])
        for (day, a, b), together in sorted(minutes.items()):
            weight = max(w for least, w in WEIGHT_FROM_MINUTES.items() if together >= least)
            known = together >= FAMILIAR_MINUTES or days_met[a, b] > 1
            writer.writerow([day, a, b, weight, int(known)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("proximity", type=Path, metavar="CSV")
    parser.add_argument("output", type=Path, metavar="OUTPUT", help="a file that does not exist")
    parser.add_argument("--metres", type=float, default=4, help="the farthest contact (default 4)")
    arguments = parser.parse_args()
    try:
        minutes = minutes_together(arguments.proximity, arguments.metres)
        if not minutes:
            raise InputError(f"{arguments.proximity}: no pair is within {arguments.metres:g} m")
        write_contacts(minutes, arguments.output)
    except (InputError, OSError) as error:
        print(error, file=sys.stderr)
        return 2
    people = {person for _, *pair in minutes for person in pair}
    print(f"Wrote {len(minutes):,} contacts among {len(people):,} people to {arguments.output}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
