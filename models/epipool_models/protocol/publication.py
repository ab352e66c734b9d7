"""What the server publishes after a round: the posterior, and a file of its draws."""

import base64
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epipool_models.curves import Floats
from epipool_models.errors import FormatError
from epipool_models.force_of_infection import NO_FORCE, ForceOfInfection
from epipool_models.protocol import draws as draws_file
from epipool_models.protocol import legacy
from epipool_models.protocol.message import VERSION as MESSAGE_VERSION
from epipool_models.quadratic.layout import Layout
from epipool_models.quadratic.schema import Schema

VERSION = 1
DEFAULT_REGION = "default"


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
    `message_version` is the newest that the server reads, and `schema` names the tallies and blocks
    that it knows; None stands for all of this release's. The file of draws has the blocks of the
    first release, whose phones still read it. `unseen_draws` has the block that the second added,
    and `block_draws` each later one by name. While `frozen`, the disease has lately changed, and
    phones expand only new evidence at a new `expansion`.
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
    pressure: ForceOfInfection = field(default=NO_FORCE, kw_only=True)
    unseen_draws: bytes = field(default=b"", kw_only=True)
    block_draws: Mapping[str, bytes] = field(default_factory=dict, kw_only=True)
    schema: Schema | None = field(default=None, kw_only=True)
    frozen: bool = field(default=False, kw_only=True)

    @property
    def accepted(self) -> Schema:
        """The tallies and blocks that both the server and this release know."""
        if self.message_version <= legacy.LAST_VERSION:
            return legacy.schema(self.layout, self.message_version)
        return self.layout.schema.shared_with(self.schema or self.layout.schema)

    def encode(self) -> bytes:
        """The JSON that the server signs and serves."""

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
            "block_draws": {n: base64.b64encode(d).decode() for n, d in self.block_draws.items()},
            "schema": (self.schema or self.layout.schema).to_json(),
            "frozen": self.frozen,
        }
        if self.opening_day is not None:
            document["opening_day"] = self.opening_day
        return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()

    @classmethod
    def decode(cls, data: bytes) -> "Publication":
        """Read what any release's `encode` gave. Raises FormatError for anything else."""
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
                message_version=max(int(take("message_version", 1)), 1),
                pressure=ForceOfInfection.from_json(take("pressure", NO_FORCE.to_json())),
                unseen_draws=base64.b64decode(take("unseen_draws", "")),
                block_draws={n: base64.b64decode(d) for n, d in take("block_draws", {}).items()},
                schema=Schema.from_json(take("schema")) if "schema" in document else None,
                frozen=bool(take("frozen", False)),
                report=document,
            )
        except KeyError as error:
            raise FormatError(f"not a publication: it lacks {error}") from None
        except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
            raise FormatError(f"not a publication: {error}") from None

    def with_draws(self, draws: Floats) -> tuple["Publication", bytes]:
        """The publication with these `(draws, values)`, and the file of draws that it names."""
        layout, (first, second) = self.layout, _released_blocks(self.layout)
        file = draws_file.encode(layout, draws, first)
        later = {
            name: draws_file.encode(layout, draws, [name])
            for name, part in layout.split(draws).items()
            if name not in first + second and np.ptp(part, axis=0).any()
        }
        return replace(
            self,
            draws_sha256=hashlib.sha256(file).hexdigest(),
            unseen_draws=draws_file.encode(layout, draws, second),
            block_draws=later,
        ), file

    def read_draws(self, data: bytes) -> Floats:
        """The posterior's draws, `(draws, values)`, given the file that this publication names.

        A block with no draws has its mean in all of them.
        """
        if hashlib.sha256(data).hexdigest() != self.draws_sha256:
            raise FormatError(f"these draws are not those of round {self.round}")
        layout, (first, second) = self.layout, _released_blocks(self.layout)
        files = [(self.unseen_draws, second), *((d, [n]) for n, d in self.block_draws.items())]
        try:
            roots = draws_file.decode(layout, data, first)
            for file, blocks in files:
                if file and blocks[0] in layout.blocks:
                    roots |= draws_file.decode(layout, file, blocks)
            means = layout.split(np.tile(layout.roots(self.mean), (len(roots[first[0]]), 1)))
            return layout.values(np.hstack(list((means | roots).values())))
        except ValueError:
            raise FormatError(f"the draws of round {self.round} have an unknown format") from None


def _released_blocks(layout: Layout) -> tuple[list[str], list[str]]:
    """Those of the first release, and those that the second added."""
    first, both = ([name for name, _ in legacy.schema(layout, each).blocks] for each in (1, 2))
    return first, [name for name in both if name not in first]
