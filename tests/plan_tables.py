"""The tables of the plan, for the manual. `python -m tests.plan_tables` writes them there."""

import re
from pathlib import Path

from jaxlcp._solve.planning import table
from jaxlcp._solve.planning.rows import words_of

PAGE = Path(__file__).parent.parent / "docs/plan.md"
# Other constraints than bounds are private, and so is their row.
TABLES = {
    "Row": table.WITHOUT_ENTRIES + table.WITH_ENTRIES,
    "With friction": table.FRICTION,
    "Shortcut": table.SHORTCUTS,
    "Named method": table.NAMED,
}


def stages(row):
    if row.eager == row.pure:
        return words_of(row.eager)
    columns = {"Eager": words_of(row.eager), "Pure": words_of(row.pure)}
    if row.before_callback is not None:
        compiled = [words_of(row.before_callback)] if row.before_callback else []
        columns["Callback"] = " → ".join([*compiled, "the host's plan"])
    return "<br>".join(f"*{call}:* {words}" for call, words in columns.items() if words)


def markdown(heading, rows):
    lines = [f"| {heading} | Applies if | Stages | Why |", "|---|---|---|---|"]
    for row in rows:
        test = row.test.words[0].upper() + row.test.words[1:]
        test = row.test.words if row.test.words.startswith("n ") else test
        lines.append(f"| {row.name} | {test}. | {stages(row)} | {row.reason} |")
    return "\n".join(lines) + "\n"


def updated(text):
    for heading, rows in TABLES.items():
        (old,) = re.findall(rf"^\| {heading} \| Applies if .*\n(?:\|.*\n)+", text, re.MULTILINE)
        text = text.replace(old, markdown(heading, rows))
    return text


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text("utf-8")), "utf-8")
