"""Everything that a phone remembers, as plain data. Days are UTC days, counted from 1970.

These are also the stored format: a change here needs a new `storage.VERSION`.
"""

from dataclasses import dataclass, field

from epipool_client.formats.bulletins import Dependant, Sign
from epipool_client.formats.daily_keys import DAY_SECONDS, Random
from epipool_client.formats.letters import PairDay
from epipool_models.protocol.key_batch import KEY_BYTES
from epipool_models.protocol.publication import DEFAULT_REGION
from epipool_models.protocol.slices import COMMON, MOST_CELLS_OF_A_KEY
from epipool_models.protocol.tokens import Purpose


@dataclass(frozen=True)
class Signal:
    """The strength heard, in dBm, and the encrypted metadata that holds the strength sent."""

    rssi: float
    metadata: bytes


@dataclass(frozen=True)
class Sighting:
    """`time` is in seconds since 1970. `duration` is in seconds, and 0 if it is not known.

    While there is a `signal`, the weight rests on a guess at the sender's power. `cell` is the
    one that the sender broadcast, and None if that was not recorded.
    """

    id: int
    time: int
    identifier: bytes
    weight: float
    duration: float = 0.0
    signal: Signal | None = field(default=None, repr=False)
    cell: int | None = field(default=None, repr=False)

    @property
    def day(self) -> int:
        return self.time // DAY_SECONDS


@dataclass(frozen=True)
class Test:
    """One test result in the log."""

    __test__ = False  # not a pytest class, whatever its name

    id: int
    day: int
    kind: str
    positive: bool
    who: str | None = None  # a housemate with no phone, or else the owner
    laboratory: bool = False  # it would have been entered whatever it was
    shift: int = field(default=0, repr=False)  # the owner's date, less the UTC `day`


@dataclass(frozen=True)
class Onset:
    """Symptoms began on `day`."""

    id: int
    day: int
    who: str | None = None
    shift: int = field(default=0, repr=False)


@dataclass(frozen=True)
class Status:
    """How someone was on `day`: one of `STATES`."""

    id: int
    day: int
    state: str
    who: str | None = None
    shift: int = field(default=0, repr=False)


STATES = ("still_ill", "recovered", "keeping_apart", "together")


@dataclass(frozen=True)
class PastInfection:
    """The owner had a confirmed infection, which showed on `day`."""

    id: int
    day: int


@dataclass(frozen=True)
class CheckIn:
    """On `day` the owner was asked about new symptoms from the day `since` on."""

    id: int
    day: int
    since: int
    answered: bool


@dataclass(frozen=True)
class TestAdvice:
    """The app told its owner to take a test on `day`."""

    __test__ = False

    id: int
    day: int


Entry = Sighting | Test | Onset | CheckIn | TestAdvice | Status | PastInfection


@dataclass
class Identity:
    """`secret` yields the proof of owning each published key. `started` is the first day.

    `cells` are those that each day's key was broadcast in.
    """

    secret: bytes
    started: int
    keys: dict[int, bytes] = field(default_factory=dict)
    entries_made: int = 0
    transmit_power: int = 0
    cells: dict[int, list[int]] = field(default_factory=dict)

    def cells_of(self, day: int) -> tuple[int, ...]:
        cells = self.cells.get(day, [COMMON])
        return (COMMON,) if COMMON in cells or len(cells) > MOST_CELLS_OF_A_KEY else (*cells,)

    def key(self, day: int, random: Random) -> bytes:
        if day not in self.keys:
            self.keys[day] = random(KEY_BYTES)
        return self.keys[day]


@dataclass
class Revision:
    """One payload published for an own key.

    used: the (forward, backward) messages that went into it, by the other phone's key. Every
        other contact was at the quiet default.
    batch: where it was seen on the board.
    """

    payload: bytes
    used: dict[bytes, tuple[float, float]]
    batch: int | None = None


@dataclass
class Heard:
    """A contact's latest payload, with the messages that its publisher had read from us."""

    payload: bytes
    day: int
    forward_echo: float
    backward_echo: float


@dataclass(frozen=True)
class Posting:
    """An entry on its way to some cells of the board, or to the mailbox with this tag."""

    day: int
    payload: bytes
    revision: int
    cells: tuple[int, ...] = (COMMON,)
    mailbox_tag: int | None = None


# Of texts that have not all arrived: each chunk's day on the board and its bytes, by its address.
Chunks = dict[bytes, tuple[int, bytes]]


@dataclass
class Partner:
    """Someone whose phone agreed to be recognised.

    sending, receiving: the pair's secret for each direction.
    keys: their daily keys.
    weights: the contact with them on days whose sightings have expired.
    heard, told: the pair messages, by day; `last_heard` and `last_told` are (day, revision).
    has_mailbox: their phone reads mailboxes, which the first release's did not.
    """

    sending: bytes
    receiving: bytes
    since: int
    keys: dict[int, bytes] = field(default_factory=dict)
    weights: dict[int, float] = field(default_factory=dict)
    heard: dict[int, PairDay] = field(default_factory=dict)
    told: dict[int, PairDay] = field(default_factory=dict)
    last_heard: tuple[int, int] | None = None
    last_told: tuple[int, int] | None = None
    owed_keys: bool = False
    chunks: Chunks = field(default_factory=dict)
    has_mailbox: bool = False


@dataclass
class Member:
    """Another phone of a group, as its bulletins tell of it.

    keys, weights, last_heard: as of a `Partner`.
    table: from the day `table_from` on, as `members.table_of` reads it.
    """

    last_heard: tuple[int, int] = (0, 0)
    started: int = 0
    past: float = 0.0
    signs: list[Sign] = field(default_factory=list)
    dependants: list[Dependant] = field(default_factory=list)
    table_from: int = 0
    table: bytes = b""
    keys: dict[int, bytes] = field(default_factory=dict)
    weights: dict[int, float] = field(default_factory=dict)


@dataclass
class GroupRecord:
    """measured_from: before this day, meetings with members could not be recognised.
    members: by seat.
    invited: the seats that this phone has given out, if it started the group.
    housemates: those with no phone whom this phone added, by name.
    told, told_of: this phone as the others know it, and the seats that it had then heard from.
    """

    secret: bytes
    seat: int
    home: bool
    measured_from: int
    members: dict[int, Member] = field(default_factory=dict)
    invited: int = 0
    housemates: dict[str, Dependant] = field(default_factory=dict)
    housemates_made: int = 0
    told: Member = field(default_factory=Member)
    told_of: list[int] = field(default_factory=list)
    owed_keys: bool = False
    chunks: Chunks = field(default_factory=dict)


@dataclass
class Mail:
    """What has passed between this phone and the board.

    read_before: for each day, the last batch read before keys of that day could be public.
    caught_up: the last day on which the board was read to its end, and that last batch.
    owners: the daily key behind each matched sighting, by its id.
    heard: by the own day of the meeting, then by the other phone's key.
    outbox: by key or mailbox address.
    announced: the id of the last entry whose news has all been uploaded.
    same_person: groups of other phones' keys that the user says are one stranger.
    """

    last_batch: int = 0
    read_before: dict[int, int] = field(default_factory=dict)
    owners: dict[int, bytes] = field(default_factory=dict)
    heard: dict[int, dict[bytes, Heard]] = field(default_factory=dict)
    published: dict[int, list[Revision]] = field(default_factory=dict)
    partners: dict[str, Partner] = field(default_factory=dict)
    outbox: dict[bytes, Posting] = field(default_factory=dict)
    same_person: list[list[bytes]] = field(default_factory=list)
    groups: dict[str, GroupRecord] = field(default_factory=dict)
    caught_up: tuple[int, int] | None = None
    announced: int = 0

    @property
    def known(self) -> dict[str | tuple[str, int], Partner | Member]:
        """Every phone that this one recognises: by its group and seat, or by its own name."""
        known: dict[str | tuple[str, int], Partner | Member] = {
            (name, seat): each
            for name, group in self.groups.items()
            for seat, each in group.members.items()
        }
        known.update(self.partners.items())
        return known

    @property
    def housemates(self) -> set[str]:
        return {name for group in self.groups.values() for name in group.housemates}


@dataclass
class Memory:
    """What is left of expired days.

    first_day: where the grid of exposure days begins.
    kept_from: contacts and keys before this day are gone.
    imposed: for each day between, the chance that its strangers transmitted.
    carried: `Log.carried` from `first_day` on, as float64 with `incubation_steps` and 4 types.
    """

    first_day: int
    kept_from: int
    imposed: list[float] = field(default_factory=list)
    incubation_steps: int = 0
    carried: bytes = b""
    past_weight: float = 0.0


@dataclass
class Records:
    """All that inference reads."""

    identity: Identity
    memory: Memory
    entries: dict[int, Entry] = field(default_factory=dict)
    mail: Mail = field(default_factory=Mail)

    @property
    def sightings(self) -> list[Sighting]:
        return [entry for entry in self.entries.values() if isinstance(entry, Sighting)]

    def replace_keys_after(self, day: int) -> None:
        """Someone who was given them is no longer trusted."""
        self.identity.keys = {at: key for at, key in self.identity.keys.items() if at <= day}
        for partner in self.mail.partners.values():
            partner.owed_keys = True
        for group in self.mail.groups.values():
            group.owed_keys = True


@dataclass
class Receipt:
    """The sum of the messages that count from `round`, or from it and later ones.

    held_on: the day of the first publication seen to hold them.
    """

    round: int
    terms: bytes
    held_on: int | None = None


@dataclass
class Pending:
    """A message with no receipt yet. `in_doubt` says that the server may have counted it."""

    day: int
    body: bytes
    terms: bytes
    in_doubt: bool = False


@dataclass
class Account:
    """What this phone has put into the pool. Terms are as `ledger.pack` writes them.

    doubtful: messages that the server forgot before they had a receipt. They count as sent.
    archived: the likelihood of what has expired.
    from_illness: the part of `archived` that rests on onsets and positives still in the log.
    last_sent: the day and the round of the last message with a receipt.
    """

    receipts: list[Receipt] = field(default_factory=list)
    pending: Pending | None = None
    doubtful: bytes = b""
    archived: bytes = b""
    last_sent: tuple[int, int] | None = None
    withdrawing: bool = False
    from_illness: bytes = b""


@dataclass
class Snapshots:
    """What this phone has sent to private pools.

    pending, pending_terms, token: a report with no answer yet, what it says, and its payment.
    counted: the latest that were accepted, each with its epoch as the round.
    spent: rho, of zero-concentrated privacy, over the phone's whole life.
    budget: the first epsilon and delta that a pool stated.
    """

    last_epoch: int = -1
    pending: bytes = b""
    pending_terms: bytes = b""
    token: str = ""
    counted: list[Receipt] = field(default_factory=list)
    spent: float = 0.0
    budget: tuple[float, float] | None = None


@dataclass
class Subscription:
    """The last two publications, as they came, and the draws of the latest."""

    publication: bytes = b""
    previous: bytes = b""
    draws: bytes = b""
    etag: str = ""
    former_pools: list[str] = field(default_factory=list)


@dataclass
class Whereabouts:
    """`sync_days` are the last two different days on which the clock said a sync took place.

    clock_offset: the server's time less the device's, in seconds.
    clock_checked: the id of the last entry, and the day, when that was last measured.
    synced_at: when the board was last read to its end.
    moved: the log now lives on another phone.
    """

    sync_days: tuple[int, int]
    region: str = DEFAULT_REGION
    cell: int | None = None
    clock_offset: float = 0.0
    clock_checked: tuple[int, int] | None = None
    synced_at: float | None = None
    moved: bool = False


@dataclass
class HeldToken:
    """`paid_for` is the hash of the body with which it was shown."""

    purpose: Purpose
    day: int
    nonce: bytes
    output: bytes
    paid_for: bytes | None = None


@dataclass
class Wallet:
    credential: bytes = b""
    enrolled: bool = False
    fetched_days: list[int] = field(default_factory=list)
    tokens: list[HeldToken] = field(default_factory=list)


@dataclass
class State(Records):
    whereabouts: Whereabouts = field(kw_only=True)
    account: Account = field(default_factory=Account)
    subscription: Subscription = field(default_factory=Subscription)
    wallet: Wallet = field(default_factory=Wallet)
    snapshots: Snapshots = field(default_factory=Snapshots)
