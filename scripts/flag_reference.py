"""Write the manual's list of flags from their declarations: python -m scripts.flag_reference."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from choicerank_spark.cli.flags import COMMANDS, Command, Flag, by_topic
from choicerank_spark.options.declare import Topic

PAGE = Path(__file__).parents[1] / "docs" / "flags.md"
HEAD = """\
<!-- `make docs` writes this page from choicerank_spark/options and cli/flags.py. Edit those. -->

# Commands and flags

This page lists every flag. In a terminal, `choicerank fit --help costs` describes the flags of one
task, and `choicerank fit --help all` describes them all.

- A `TABLE` is [a file, a folder, a glob or `table:<name>`](tables.md#where-a-table-can-be).
- A `COLUMN` is a name, or a position from 1. `COLUMNS`, `NAMES` and `FILES` go by commas.
- A flag without a value is off unless it has a default below. It also takes a value, as in
  `--overwrite=true`, and has a `--no-` form.
- In [Python](python.md) a flag is a keyword with underscores. In
  [a job file](schedule.md) it is a key.
- `choicerank --version` prints the version.
- The exit codes are listed under [Troubleshooting](troubleshooting.md)."""
# The page that shows how each topic's flags are used.
GUIDES = {
    Topic.DATA: "tables.md",
    Topic.COLUMNS: "tables.md#columns",
    Topic.TABLES: "tables.md",
    Topic.FILES: "files.md",
    Topic.PAIRS: "tables.md#counts-in-other-shapes",
    Topic.TRAFFIC: "traffic.md",
    Topic.PARTS: "parts.md",
    Topic.COSTS: "improve.md#distances-and-costs",
    Topic.LEARNING: "improve.md#a-sample",
    Topic.RANGES: "improve.md#ranges-for-the-counts",
    Topic.SOLVER: "model.md#the-solver",
    Topic.OUTPUT: "outputs.md",
    Topic.RERUNS: "schedule.md",
    Topic.SPARK: "engines.md",
}
FIT_FLAGS = by_topic(COMMANDS["fit"].flags)


def page() -> str:
    """Return the page as Markdown."""
    rows = [[f"[`{name}`](#{name})", command.about] for name, command in COMMANDS.items()]
    blocks = [HEAD, _table(["Command", "What it does"], rows)]
    for name, command in COMMANDS.items():
        blocks += [f"## `{name}`", command.about, f"```text\n{command.usage(name)}\n```"]
        if command.examples:
            blocks.append(f"```sh\n{command.examples}\n```")
        blocks += _flags_of_fit() if name == "fit" else _flags_beside_fit(command)
    return "\n\n".join(blocks) + "\n"


def _flags_of_fit() -> Iterator[str]:
    for topic, flags in FIT_FLAGS.items():
        yield f"### {topic.value}"
        yield f"`--help {topic.keyword}` prints these. [Read more]({GUIDES[topic]})."
        yield _flag_table(flags)


def _flags_beside_fit(command: Command) -> Iterator[str]:
    """Describe the flags that `fit` lacks, and name those that it has too."""
    of_fit = COMMANDS["fit"].flags
    if own := [x for x in command.flags if x not in of_fit]:
        yield _flag_table(own)
    shared = by_topic([x for x in command.flags if x in of_fit])
    if shared:
        yield "It shares these flags with `fit`:"
        yield "\n".join(_shared_line(topic, flags) for topic, flags in shared.items())


def _shared_line(topic: Topic, flags: Sequence[Flag]) -> str:
    anchor = topic.value.lower().replace(",", "").replace(" ", "-")
    is_whole = flags == FIT_FLAGS[topic]
    names = "all of them" if is_whole else ", ".join(f"`{x.spellings[0]}`" for x in flags)
    return f"- [{topic.value}](#{anchor}): {names}"


def _flag_table(flags: Sequence[Flag]) -> str:
    rows = [[f"`{x.usage.replace(', ', '`, `')}`", x.description, x.default_text] for x in flags]
    columns = 3 if any(x.default_text for x in flags) else 2
    return _table(["Flag", "What it does", "Default"][:columns], [x[:columns] for x in rows])


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(x)} |" for x in (header, ["---"] * len(header), *rows))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
