"""One round as people read it: its draws, its report, and how far each part can be trusted."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epipool_models.curves import Floats
from epipool_models.findings import findings_in
from epipool_models.protocol.publication import Publication
from epipool_models.quadratic.layout import Layout
from epipool_server.refit.posterior import Posterior, curve_draws
from epipool_server.reports.exports.epidemic import Calendar, curves_by_date

_VOIDED = "The operator has voided this round. Use a later one."


@dataclass(frozen=True, eq=False)
class Result:
    """`diagnostics` are the publication's, or those of a whole fit, which knows more."""

    publication: Publication
    posterior: Posterior
    diagnostics: Mapping[str, Any]
    voided: bool = False
    calendar: Calendar = field(default_factory=Calendar)
    own_periods: Mapping[str, Any] | None = None  # a study's, in place of the publication's

    @property
    def periods(self) -> list[Mapping[str, Any]]:
        return list((self.own_periods or self.publication.report).get("periods", ()))

    @property
    def changes(self) -> list[Mapping[str, Any]]:
        return list((self.own_periods or self.publication.report).get("changes", ()))

    @property
    def layout(self) -> Layout:
        return self.publication.layout

    @property
    def date(self) -> datetime.date:
        return datetime.date(1970, 1, 1) + datetime.timedelta(self.publication.day)

    @property
    def summary(self) -> Mapping[str, Mapping[str, Any]]:
        summary: Mapping[str, Mapping[str, Any]] = self.publication.report["summary"]
        return summary

    @property
    def causes(self) -> list[str]:
        """Why the intervals should not be relied on; empty when they can be."""
        return [
            *[_VOIDED] * self.voided,
            *(str(each) for each in findings_in(self.diagnostics) if each.blocking),
        ]

    @property
    def settled(self) -> bool:
        return bool(self.diagnostics["settled"]) and not self.voided

    @property
    def alerts(self) -> list[str]:
        return [alert["message"] for alert in self.publication.report.get("alerts", [])]

    @cached_property
    def curves(self) -> dict[str, tuple[Floats, Floats]]:
        return curve_draws(self.layout, self.posterior.draws.values)

    @cached_property
    def by_date(self) -> dict[str, dict[str, Any]]:
        return curves_by_date(self.posterior.epidemic, self.calendar)

    @property
    def routes(self) -> Mapping[str, Mapping[str, float]]:
        """The share of infections that came by each."""
        return dict(self.posterior.epidemic.get("routes", {}))

    @cached_property
    def prior_curves(self) -> dict[str, tuple[Floats, Floats]]:
        return curve_draws(self.layout, self.posterior.prior.values)

    def prior_only(self, name: str) -> bool:
        """Of a summary key or a curve. A curve is the prior's if its height or its timing is."""
        if name in self.summary:
            keys = [name]
        elif name == "incubation":
            keys = ["incubation.median"]
        elif name == "shedding":
            keys = ["shedding.presymptomatic_share", "shedding.total"]
        else:
            keys = [f"{name.rpartition('.')[0]}.peak"]
        return any(self.summary[key]["prior_only"] for key in keys)
