"""The two pages of everyday situations. Running this module writes them."""

from pathlib import Path

from tests.advice.situations import SITUATIONS, every_advice
from tests.support.world import world

PAGES = {
    Path(__file__).with_name("situations.md"): False,
    Path(__file__).parents[2] / "docs" / "situations.md": True,
}
_ABOUT_BRIEF = [
    "The closing sentences, on what to do if things change, are left out. They are in",
    "`tests/advice/situations.md`, with more situations. [Advice](advice.md) explains the rules.",
]
SHOWN = (
    "nurse", "symptoms", "confirmed", "silent_positive", "lingering_positive", "common_source",
    "child_with_a_cold", "a_week_offline",
)  # fmt: skip


def page(advice, brief=False):
    """The `brief` page is for the docs."""
    if brief:
        advice = {name: advice[name] for name in SHOWN}

    def said(each):
        return " ".join(s.text for s in each.sentences if not (brief and s.part == "change"))

    rows = (
        f"| {SITUATIONS[name].__doc__} | `{each.rule}` | {said(each)} |"
        for name, each in advice.items()
    )
    return "\n".join(
        [
            "# The advice in everyday situations",
            "",
            "Each row is what a real `Phone` said, with the default costs and rules, and the",
            "curves of a disease like COVID-19. A test keeps this page current.",
            *_ABOUT_BRIEF * brief,
            "",
            "| situation | `rule` | what the owner reads |",
            "| --- | --- | --- |",
            *rows,
            "",
        ]
    )


if __name__ == "__main__":
    with world() as town:
        advice = every_advice(town)
    for path, brief in PAGES.items():
        path.write_text(page(advice, brief))
