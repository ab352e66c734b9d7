"""Every setting of the service, with its default and the reason for it."""

import ipaddress
import math
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, TypeVar

from epipool_server.errors import SetupError

MIN_SECRET_LENGTH = 16
_MOST_NOISE = 1e6  # that a projection may state
# A secret on a command line is open to every user of the machine, so these have no flag.
SECRETS = ("operator_secret", "aggregator_secret")

# Kept in the data folder, where `epipool admin` finds them.
SECRET_FILE = "operator-secret"
URL_FILE = "server.url"

_Value = TypeVar("_Value")
_SWITCH = dict.fromkeys(["1", "true", "yes", "on"], True) | dict.fromkeys(
    ["0", "false", "no", "off"], False
)


def _setting(default: _Value, meaning: str, least: float = 0, most: float = 1e9) -> _Value:
    return field(default=default, metadata={"help": meaning, "least": least, "most": most})


@dataclass(frozen=True)
class Settings:
    """Each is a flag of `epipool serve` and an environment variable; see `flag` and `variable`."""

    data_dir: str = _setting(
        "epipool-data", "Folder of the embedded Redis and of the generated operator secret."
    )
    redis: str = _setting(
        "", "URL of an existing Redis or Valkey, 7 or later, or of any node of a cluster."
    )
    host: str = _setting("127.0.0.1", "Address to listen on.")
    port: int = _setting(8000, "Port to listen on; 0 picks a free one.", most=65_535)
    role: str = _setting(
        "all", "What this machine runs: all, web, worker, or a private pool's helper."
    )
    web_processes: int = _setting(1, "Web processes; one keeps about one core busy.", 1, 256)
    web_threads: int = _setting(
        32, "Requests at once in each web process. Those that wait share one disk flush.", 1, 1024
    )
    operator_secret: str = _setting(
        "", "Guards the operator's routes. Environment only; generated if absent."
    )
    allow_unguarded: bool = _setting(
        False, "Listen beyond loopback even without tokens and an operator secret."
    )

    round_minutes: float = _setting(
        1440.0, "Time between rounds, counted from midnight UTC; 0 leaves only rounds on demand."
    )
    min_new_messages: int = _setting(
        10, "No posterior on fewer new messages, as the change would show what they said."
    )
    alert_sds: float = _setting(
        4.0, "Alert when a round moves a summary by more than this many of its earlier SDs."
    )
    hold_sds: float = _setting(
        5.0, "Hold back a round that would move a summary by more than this; 0 holds none."
    )
    batch_minutes: float = _setting(60.0, "Time between batches of keys; 0 seals by size only.")
    batch_keys: int = _setting(
        20_000, "Seal early at this many keys (5.5 MB), to keep each download small.", 1, 500_000
    )
    cells_only: bool = _setting(
        False, "Keep no whole batches, and never seal early. Phones with no cell then fail."
    )
    mailbox_bits: int = _setting(
        0, "There are 2 to this power mailboxes; aim at some hundreds of phones to each.", most=24
    )

    message_days: int = _setting(
        14, "Days for which a message can be retried. Its id is kept a day longer.", 1, 366
    )
    key_days: int = _setting(14, "Days for which a key is accepted, and a batch kept.", 1, 60)
    round_days: int = _setting(
        30, "Days for which a round's files are kept, and so how far back a void can go.", 1
    )
    code_days: int = _setting(30, "Days for which an enrolment code can be used.", 1, 366)

    tokens: bool = _setting(False, "Require an anonymous one-use token with each write.")
    message_tokens: int = _setting(
        2, "Messages a day for each device: the daily one, and a correction.", 1, 64
    )
    key_tokens: int = _setting(4, "Uploads of keys a day for each device.", 1, 64)
    message_bound: float = _setting(
        1.0, "Scales the bound on what one message can do to the posterior; 0 is no bound."
    )
    enrolment_hook: str = _setting(
        "", "MODULE:FUNCTION that judges a device's proof, for enrolling without a code."
    )
    keys_per_request: int = _setting(
        128, "Keys in one upload: two weeks of them, and mail for known pairs.", 1, 10_000
    )
    writes_per_minute: int = _setting(
        600, "Writes from one address to one web process; 0 is no limit. Loopback is exempt."
    )
    trusted_proxies: int = _setting(
        0, "Proxies in front whose X-Forwarded-For gives the address for that limit.", most=8
    )

    private: bool = _setting(
        False, "Take only snapshots that are split with a helper. Fixed when the pool is made."
    )
    helper_url: str = _setting("", "The helper's address. With none, one is started for a trial.")
    aggregator_secret: str = _setting(
        "", "Shared by a private pool and its helper, and nobody else. Environment only."
    )
    min_batch: int = _setting(
        1000, "No sum of fewer reports is released. The helper has its own minimum too.", 2
    )
    epsilon: float = _setting(
        0.0, "Differential privacy for a phone's whole life; 0 adds no noise.", most=100
    )
    delta: float = _setting(1e-6, "The delta that goes with --epsilon.", 1e-15, 0.01)
    releases: int = _setting(8, "Epochs among which --epsilon is shared out.", 1, 100)
    # Early epochs only find the way, and the last one's posterior stands for good.
    release_growth: float = _setting(
        1.5, "Each epoch's share of --epsilon, as a multiple of the one before.", 0.5, 4
    )
    release_days: int = _setting(
        14, "With --epsilon, days between epochs. Let infections grow by about half.", most=366
    )
    snapshot_bound: float = _setting(
        1.0,
        "Scales a snapshot's limits: honest ones are clipped less, and hostile ones too.",
        0.1,
        10,
    )
    snapshot_curves: str = _setting(
        "", "Blocks that snapshots describe, such as incubation, with commas; by default all."
    )
    snapshot_days: int = _setting(96, "Days that a snapshot tallies by date.", most=400)

    shards: int = _setting(
        16, "Parts of the pool and the board, fixed when the pool is made.", 1, 1024
    )
    replica_acks: int = _setting(
        -1, "Replicas that must hold a write before it counts; -1 is 1 on a cluster, else 0.", -1, 8
    )
    redis_timeout_seconds: float = _setting(
        5.0, "Wait for Redis or its replicas before answering 503.", 0.1, 600
    )
    redis_memory_mb: int = _setting(
        0, "Memory at which the embedded Redis refuses writes; 0 is no limit."
    )
    refresh_seconds: float = _setting(
        0.1,
        "How stale a web process's copy of the posterior may be; 0 asks Redis each time.",
        0,
        60,
    )

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            least, most = setting.metadata["least"], setting.metadata["most"]
            if setting.type in (int, float) and not (
                math.isfinite(value) and least <= value <= most
            ):
                raise SetupError(f"{flag(setting)} is from {least:g} to {most:g}, got {value}")
        if self.role not in ("all", "web", "worker", "helper"):
            raise SetupError(f"--role is all, web, worker or helper, got {self.role!r}")
        for name in SECRETS:
            secret, spelt = getattr(self, name), f"EPIPOOL_{name.upper()}"
            if 0 < len(secret) < MIN_SECRET_LENGTH:
                raise SetupError(f"{spelt} needs at least {MIN_SECRET_LENGTH} characters")
            if not all("!" <= character <= "~" for character in secret):
                raise SetupError(f"{spelt} must be ASCII, without spaces")
        if (self.epsilon or self.helper_url) and not self.private:
            raise SetupError("--epsilon and --helper-url are for a pool that is --private")
        if 0 < self.epsilon < 0.01:
            raise SetupError(f"--epsilon is 0, or at least 0.01, got {self.epsilon}")
        if self.epsilon and self._most_noise() > _MOST_NOISE:
            raise SetupError(
                f"{self.releases} --releases with a --release-growth of {self.release_growth:g} "
                "leave some epochs almost none of --epsilon; use fewer, or a growth nearer 1"
            )
        if (self.helper_url or self.role == "helper") and not self.aggregator_secret:
            raise SetupError("set EPIPOOL_AGGREGATOR_SECRET, to the same text on both aggregators")
        if self.helper_url and not self.helper_url.lower().startswith(("http://", "https://")):
            raise SetupError(
                f"--helper-url begins with https:// or http://, got {self.helper_url!r}"
            )

    def _most_noise(self) -> float:
        """At least the largest SD of any epoch's noise, from the simple bound on rho."""
        nats, shares = -math.log(self.delta), [self.release_growth**n for n in range(self.releases)]
        rho = (math.sqrt(self.epsilon + nats) - math.sqrt(nats)) ** 2
        return math.sqrt(40 / rho * sum(shares) / min(shares))

    @property
    def collection_days(self) -> int:
        """For how long a noisy epoch takes reports. A phone that syncs weekly must not miss it."""
        return min(self.release_days, 7) if self.epsilon else 0

    @classmethod
    def read(cls, environment: Mapping[str, str], flags: Mapping[str, Any]) -> "Settings":
        """Flags that are not None win over the environment, which wins over the defaults."""
        values = {}
        for setting in fields(cls):
            if flags.get(setting.name) is not None:
                values[setting.name] = flags[setting.name]
            elif text := environment.get(variable(setting), "").strip():
                values[setting.name] = _parse(setting, text)
        return cls(**values)

    def check_exposure(self) -> None:
        """Refuse to let the whole network write to an unguarded pool."""
        if self.role in ("worker", "helper") or is_loopback(self.host) or self.allow_unguarded:
            return
        guards = {"--tokens": self.tokens, "EPIPOOL_OPERATOR_SECRET": self.operator_secret}
        if missing := [name for name, present in guards.items() if not present]:
            raise SetupError(
                f"listening on {self.host} lets others move the posterior; it needs "
                f"{' and '.join(missing)}, or --allow-unguarded"
            )


def flag(setting: Field[Any]) -> str:
    return "--data" if setting.name == "data_dir" else "--" + setting.name.replace("_", "-")


def variable(setting: Field[Any]) -> str:
    return "EPIPOOL_" + setting.name.upper()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _parse(setting: Field[Any], text: str) -> Any:
    kind: Any = setting.type
    try:
        return _SWITCH[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        expected = {bool: "yes or no", int: "a whole number", float: "a number"}[kind]
        raise SetupError(f"{variable(setting)} is {expected}, got {text!r}") from None


# Whoever runs a study already holds its data, so there is nothing to guard.
LOCAL_SETTINGS = Settings(
    port=0, min_new_messages=0, message_bound=0, writes_per_minute=0, refresh_seconds=0, shards=2
)
