"""What is wrong with a result, in words that its reader can act on. docs/findings.md lists them."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    """code: for programs. It never changes, though the sentences may.
    message, action: what it means for the estimates, and what to do about it.
    detail: the technical figures behind it.
    blocking: whether the result is therefore not settled. Otherwise it is a warning.
    """

    code: str
    message: str
    action: str
    detail: str = ""
    blocking: bool = True

    def __str__(self) -> str:
        return f"{self.message} {self.action}".strip()


def verdict(findings: Iterable[Finding]) -> dict[str, Any]:
    """The members of `diagnostics` that follow from the findings. Causes come first."""
    ordered = sorted(findings, key=lambda each: not each.blocking)
    return {
        "settled": not any(each.blocking for each in ordered),
        "causes": [str(each) for each in ordered if each.blocking],
        "warnings": [str(each) for each in ordered if not each.blocking],
        "findings": [asdict(each) for each in ordered],
    }


def findings_in(diagnostics: Mapping[str, Any]) -> list[Finding]:
    """The inverse of `verdict`. A round that an earlier release stored has only sentences."""
    if "findings" in diagnostics:
        return [Finding(**each) for each in diagnostics["findings"]]
    texts = diagnostics.get("causes", ())
    return [Finding("earlier_release", f"{text[:1].upper()}{text[1:]}.", "") for text in texts]
