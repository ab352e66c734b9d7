"""What the server publishes after a round: the posterior, and a file of its draws."""

import base64
import hashlib
import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.pressure import NO_PRESSURE, Pressure
from epipool_models.protocol.message import VERSION as MESSAGE_VERSION
from epipool_models.quadratic.layout import Layout

VERSION = 1
DEFAULT_REGION = "default"

_DRAWS_MAGIC = b"EPD"
_DRAWS_HEADER = struct.Struct("<3sBII")


def _amount(value: Any) -> float:
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{value!r} is not a finite number, 0 or more")
    return float(value)


@dataclass(frozen=True, eq=False)
class Publication:
    """One round's posterior. It holds every message whose receipt names `round` or an earlier one.

    `mean` and `expansion` are vectors of the layout's values. Phones exchange messages and expand
    their likelihoods at `expansion`, which follows the posterior with damping. `regions` gives each
    region's background rate as a multiple of the learnt one. `report` is for people, not phones.
    With an `opening_day`, phones allow for an outbreak that began before their logs did.
    `message_version` is the newest that the server reads. `unseen_draws` are the draws of the one
    value that the file of draws lacks, since phones of the first release read that file too.
    """

    layout: Layout
    mean: Floats
    expansion: Floats
    draws_sha256: str
    pool: str = ""
    round: int = 0
    day: int = 0
    voided_rounds: tuple[int, ...] = ()
    regions: Mapping[str, float] = field(default_factory=lambda: {DEFAULT_REGION: 1.0})
    threshold: float = 0.0
    quiet_multiple: float = 1.0
    costs: Mapping[str, Any] = field(default_factory=dict)
    limits: Mapping[str, Any] = field(default_factory=dict)
    report: Mapping[str, Any] = field(default_factory=dict)
    rules: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict, kw_only=True)
    opening_day: int | None = field(default=None, kw_only=True)
    message_version: int = field(default=MESSAGE_VERSION, kw_only=True)
    pressure: Pressure = field(default=NO_PRESSURE, kw_only=True)
    unseen_draws: bytes = field(default=b"", kw_only=True)

    def encode(self) -> bytes:
        def named(values: Floats) -> dict[str, list[float]]:
            return {name: part.tolist() for name, part in self.layout.split(values).items()}

        rate = self.layout.split(self.mean)["background_rate"].item()
        document = {
            "version": VERSION,
            "pool": self.pool,
            "round": self.round,
            "day": self.day,
            "voided_rounds": list(self.voided_rounds),
            **self.report,
            "layout": self.layout.to_json(),
            "mean": named(self.mean),
            "expansion": named(self.expansion),
            "draws_sha256": self.draws_sha256,
            "regions": {
                name: {"multiple": multiple, "daily_probability": 1 - (1 - rate) ** multiple}
                for name, multiple in self.regions.items()
            },
            "threshold": self.threshold,
            "quiet_multiple": self.quiet_multiple,
            "costs": self.costs,
            "rules": self.rules,
            "aliases": self.aliases,
            "limits": self.limits,
            "message_version": self.message_version,
            "pressure": self.pressure.to_json(),
            "unseen_draws": base64.b64encode(self.unseen_draws).decode(),
        }
        if self.opening_day is not None:
            document["opening_day"] = self.opening_day
        return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Publication":
        try:
            document = dict(json.loads(data))
            version = document.pop("version")
            if version != VERSION:
                raise ValueError(f"it has version {version!r}, and this release reads {VERSION}")
            take = document.pop
            layout = Layout.from_json(take("layout"))
            return cls(
                layout=layout,
                mean=layout.join(take("mean")),
                expansion=layout.join(take("expansion")),
                draws_sha256=str(take("draws_sha256")),
                pool=str(take("pool")),
                round=int(take("round")),
                day=int(take("day")),
                voided_rounds=tuple(map(int, take("voided_rounds"))),
                regions={name: _amount(r["multiple"]) for name, r in take("regions").items()},
                threshold=_amount(take("threshold")),
                quiet_multiple=_amount(take("quiet_multiple")),
                costs=dict(take("costs")),
                limits=dict(take("limits")),
                rules=dict(take("rules", {})),
                aliases={k: list(map(str, names)) for k, names in take("aliases", {}).items()},
                opening_day=int(take("opening_day")) if "opening_day" in document else None,
                message_version=int(take("message_version", 1)),
                pressure=Pressure.from_json(take("pressure", NO_PRESSURE.to_json())),
                unseen_draws=base64.b64decode(take("unseen_draws", "")),
                report=document,
            )
        except KeyError as error:
            raise FormatError(f"not a publication: it lacks {error}") from None
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise FormatError(f"not a publication: {error}") from None

    def read_draws(self, data: bytes) -> Floats:
        """The posterior's draws, `(draws, values)`, from the file that this publication names."""
        if hashlib.sha256(data).hexdigest() != self.draws_sha256:
            raise FormatError(f"these draws are not those of round {self.round}")
        try:
            roots = _read_roots(data, self.layout.value_count - 1)
            unseen = np.full((len(roots), 1), self.layout.roots(self.mean)[0])
            if self.unseen_draws:
                unseen = _read_roots(self.unseen_draws, 1)
            return self.layout.values(np.hstack([unseen, roots]))
        except (ValueError, struct.error):
            raise FormatError(f"the draws of round {self.round} have an unknown format") from None


def _read_roots(data: bytes, expected_columns: int) -> Floats:
    magic, version, draws, columns = _DRAWS_HEADER.unpack_from(data)
    if (magic, version, columns) != (_DRAWS_MAGIC, VERSION, expected_columns):
        raise ValueError
    bounds = np.frombuffer(data, "<f8", 2 * columns, _DRAWS_HEADER.size)
    levels = np.frombuffer(data, np.uint8, offset=_DRAWS_HEADER.size + bounds.nbytes)
    lowest, spacing = bounds.reshape(2, columns)
    return np.asarray(lowest + spacing * levels.reshape(draws, columns))


def _encode_roots(roots: Floats) -> bytes:
    """One byte for each root, spread over its own range: about a hundredth of an SD of error."""
    lowest = roots.min(axis=0)
    spacing = (roots.max(axis=0) - lowest) / 255
    levels = np.rint((roots - lowest) / np.where(spacing > 0, spacing, 1)).astype(np.uint8)
    header = _DRAWS_HEADER.pack(_DRAWS_MAGIC, VERSION, *roots.shape)
    return b"".join([header, np.stack([lowest, spacing]).astype("<f8").tobytes(), levels.tobytes()])


def encode_draws(layout: Layout, draws: Floats) -> bytes:
    return _encode_roots(layout.roots(draws)[:, 1:])


def encode_unseen_draws(layout: Layout, draws: Floats) -> bytes:
    return _encode_roots(layout.roots(draws)[:, :1])
