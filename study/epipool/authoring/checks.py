"""Whether a family is fit to use, judged on draws from its prior."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from epipool_models.curves import Floats
from epipool_models.families.compiled import compile_family
from epipool_models.families.delays import date_difference_rule
from epipool_models.families.model import Model

DRAWS = 200

# Judgements, which all the built-in families meet.
_MASS_TOLERANCE = 0.02
_GRID_TOLERANCE = 0.01  # in total variation
_GRADIENT_TOLERANCE = 0.1
_NUDGE = 0.01  # prior SDs
_WELL_CARRIED, _HARDLY_CARRIED = 0.8, 0.5
_FAR_DAYS = np.geomspace(1e-8, 1e6, 6000)

Verdict = Literal["ok", "warning", "FAILED"]


class CheckResult(NamedTuple):
    check: str
    verdict: Verdict
    detail: str


@dataclass(frozen=True)
class Checked:
    """`curves` is `(draws, days)`, as phones would get them, and None if there are none to show."""

    findings: list[CheckResult]
    days: Floats
    curves: Floats | None

    @property
    def failures(self) -> list[CheckResult]:
        return [finding for finding in self.findings if finding.verdict == "FAILED"]


class _Trial:
    """One family on one layout, with draws from its prior."""

    def __init__(self, model: Model, curve: str, seed: int) -> None:
        layout = self.layout = model.layout
        family = model.family(curve)
        self.role, self.names = family.role, list(family.parameters)
        self.block = layout.blocks["shedding_hazard" if curve == "shedding" else curve]
        self.priors = [model.parameters[f"{curve}.{name}"] for name in self.names]
        self.standard = np.random.default_rng(seed).standard_normal((DRAWS, len(self.names)))
        self._function = compile_family(family)
        if curve == "incubation":
            self.nodes, self.rule = date_difference_rule(layout)
            self.days: Floats = np.arange(layout.incubation_steps, dtype=float) * layout.step
        else:
            spans = {f"sensitivity.{kind}": span for kind, span in layout.tests}
            self.nodes = self.days = spans.get(curve, layout.shedding).lags * layout.step
            self.rule = np.eye(len(self.days))

    def parameters(self, standard: Floats) -> Floats:
        found = np.empty_like(standard)
        for column, prior in enumerate(self.priors):
            found[:, column] = prior.at(standard[:, column])
        return found

    def tables(self, days: Floats, standard: Floats) -> Floats:
        """`(draws, 1 + parameters, days)`: the family's values, then their gradient."""
        return np.array([self._function(days, row)[0] for row in self.parameters(standard)])

    def curves(self, standard: Floats) -> Floats:
        curves = self.tables(self.nodes, standard)[:, 0] @ self.rule
        if self.role == "sensitivity":
            return np.asarray(curves)
        return np.asarray(curves / (curves.sum(axis=1, keepdims=True) + 1e-300))

    def nudged(self, column: int, distance: float) -> tuple[Floats, Floats]:
        shift = distance * np.eye(len(self.names))[column]
        return self.standard - shift, self.standard + shift

    def where(self, draw: int) -> str:
        values = self.parameters(self.standard)[draw]
        return ", ".join(f"{n} = {v:.3g}" for n, v in zip(self.names, values, strict=True))

    @property
    def free(self) -> list[tuple[int, str]]:
        return [(i, name) for i, name in enumerate(self.names) if not self.priors[i].fixed]


def _in_range(trial: _Trial, values: Floats) -> CheckResult:
    highest = 1.0 if trial.role == "sensitivity" else np.inf
    wrong = ~(np.isfinite(values) & (values >= 0) & (values <= highest))
    wanted = "between 0 and 1" if highest == 1 else "finite and never negative"
    if wrong.any():
        draw, node = np.argwhere(wrong)[0]
        detail = f"it is {values[draw, node]:.3g} on day {trial.nodes[node]:.3g}"
        return CheckResult(
            "values", "FAILED", f"{detail}, with {trial.where(draw)}; must be {wanted}"
        )
    if not values.any():
        days = f"{trial.days[0]:g} to {trial.days[-1]:g}"
        return CheckResult("values", "FAILED", f"it is zero on every day from {days}")
    return CheckResult("values", "ok", wanted)


def _sums_to_one(trial: _Trial) -> CheckResult:
    density = np.nan_to_num(trial.tables(_FAR_DAYS, trial.standard)[:, 0], posinf=0)
    mass = np.asarray(np.trapezoid(density, _FAR_DAYS))
    worst = int(np.abs(mass - 1).argmax())
    if abs(mass[worst] - 1) > _MASS_TOLERANCE:
        detail = f"over positive delays it sums to {mass[worst]:.3f}, with {trial.where(worst)}"
        return CheckResult("sums to one", "FAILED", detail)
    return CheckResult("sums to one", "ok", f"from {mass.min():.4f} to {mass.max():.4f}")


def _fits_grid(trial: _Trial, curves: Floats) -> CheckResult:
    """The refit's quick quadrature beside a fine one, and how much the span cuts off."""
    span, step = trial.days[-1], trial.layout.step
    edges = np.linspace(0, span, 50 * (len(trial.days) - 1) + 1)
    delays = (edges[1:] + edges[:-1]) / 2
    mass = trial.tables(delays, trial.standard)[:, 0] * np.diff(edges)
    fine = mass @ np.maximum(0, 1 - np.abs(delays[:, None] - trial.days) / step)
    inside = fine.sum(axis=1)
    error = np.quantile(np.abs(fine / (inside[:, None] + 1e-300) - curves).sum(axis=1) / 2, 0.9)
    if error > _GRID_TOLERANCE:
        detail = f"too sharp for steps of {step:g} days: {error:.1%} of the mass lands elsewhere"
        return CheckResult("fits the grid", "warning", detail)
    beyond = max(1 - float(np.median(inside)), 0)
    detail = f"a typical draw has {beyond:.1%} of its mass beyond the span of {span:g} days"
    return CheckResult("fits the grid", "warning" if beyond > 0.05 else "ok", detail)


def _gradients(trial: _Trial, tables: Floats) -> CheckResult:
    if (wrong := ~np.isfinite(tables[:, 1:])).any():
        draw, column, node = np.argwhere(wrong)[0]
        detail = (
            f"the derivative in {trial.names[column]} is not finite on day "
            f"{trial.nodes[node]:.3g}, with {trial.where(draw)}"
        )
        return CheckResult("gradients", "FAILED", detail)
    for column, name in trial.free:
        below, above = trial.nudged(column, _NUDGE)
        run = (trial.parameters(above) - trial.parameters(below))[:, [column]]
        rise = trial.tables(trial.nodes, above)[:, 0] - trial.tables(trial.nodes, below)[:, 0]
        if not rise.any():
            return CheckResult("gradients", "warning", f"the curve does not depend on {name}")
        if np.abs(tables[:, 1 + column] * run - rise).sum() > (
            _GRADIENT_TOLERANCE * np.abs(rise).sum()
        ):
            detail = f"the curve jumps as {name} changes; use a smooth step, such as a sigmoid"
            return CheckResult("gradients", "FAILED", detail)
    return CheckResult("gradients", "ok", "finite, and equal to finite differences")


def _fits_basis(trial: _Trial) -> CheckResult:
    """A message keeps only the part of a change in the curve's root that lies in its basis."""
    carried = {}
    for column, name in trial.free:
        below, above = (trial.block.root(trial.curves(s)) for s in trial.nudged(column, _NUDGE))
        whole = np.sum((above - below) ** 2, axis=1)
        kept = np.sum(((above - below) @ trial.block.basis) ** 2, axis=1)
        if (moves := whole > 1e-20).any():
            carried[name] = float(np.median(kept[moves] / whole[moves]))
    if not carried:
        return CheckResult("fits the basis", "ok", "no parameter changes the curve's shape")
    name = min(carried, key=carried.__getitem__)
    detail = f"messages carry {carried[name]:.0%} of the information on {name}, the least of any"
    if carried[name] >= _WELL_CARRIED:
        return CheckResult("fits the basis", "ok", detail)
    verdict: Verdict = "warning" if carried[name] >= _HARDLY_CARRIED else "FAILED"
    return CheckResult(
        "fits the basis", verdict, f"{detail}; the curve has features that are too narrow"
    )


def check_family(model: Model, curve: str, seed: int = 0) -> Checked:
    """Check the family that `model` has for `curve`. Raises ModelError if it does not compile."""
    trial = _Trial(model, curve, seed)
    with np.errstate(all="ignore"):  # what is not finite is a finding
        tables = trial.tables(trial.nodes, trial.standard)
        findings = [_in_range(trial, tables[:, 0])]
        if findings[0].verdict == "FAILED":
            return Checked(findings, trial.days, None)
        curves = trial.curves(trial.standard)
        if curve == "incubation":
            findings += [_sums_to_one(trial), _fits_grid(trial, curves)]
        findings += [_gradients(trial, tables), _fits_basis(trial)]
    return Checked(findings, trial.days, curves)
