"""A command's `--help`: examples, the flags that most runs need, and the others by task."""

from __future__ import annotations

import shutil
import textwrap
from collections.abc import Sequence

from choicerank_spark.cli.flags import COMMANDS, Flag, by_topic
from choicerank_spark.options.topics import Topic

MIN_WIDTH, MAX_WIDTH = 60, 100
VALUES = (
    "A TABLE is Parquet, CSV or a workbook, as a file, a folder or a glob, or it is "
    "`table:<name>`. A COLUMN is a name, or a position from 1. Separate several by commas."
)


def help_text(name: str, asked: str | None = None) -> str:
    """Return a command's help. `asked` may name one topic to describe, or be `all`."""
    command = COMMANDS[name]
    topics = by_topic(command.flags)
    for topic, flags in topics.items():
        if topic.keyword == asked:
            return _described(topic.value, flags)
    blocks = [f"usage: {command.usage(name)}", command.about]
    if command.examples:
        blocks.append("Examples:\n" + textwrap.indent(command.examples, "  "))
    if asked == "all" or not command.usual:
        blocks += [_described(topic.value, flags) for topic, flags in topics.items()]
    else:
        by_name = {x.name: x for x in command.flags}
        usual = [*topics[Topic.DATA], *(by_name[x] for x in command.usual)]
        others = [x for x in command.flags if x not in usual]
        blocks += [_described("The flags that most runs need", usual), _named(name, others)]
    if any(x.value_name == "TABLE" for x in command.flags):
        blocks.append(_wrapped(VALUES))
    return "\n\n".join(blocks)


def _described(title: str, flags: Sequence[Flag]) -> str:
    lines = [f"{title}:"]
    for x in flags:
        default = f" Default: {x.default_text}." if x.default_text else ""
        lines.append(_wrapped(x.description + default, f"  {x.usage}", indent=31))
    return "\n".join(lines)


def _named(command: str, flags: Sequence[Flag]) -> str:
    lines = [
        _wrapped(
            f"The other flags, by task. To read about them, run choicerank {command} --help TASK, "
            "or --help all."
        )
    ]
    for topic, group in by_topic(flags).items():
        names = " ".join(spelling for x in group for spelling in x.spellings)
        lines.append(_wrapped(names, f"  {topic.keyword}", indent=12))
    return "\n".join(lines)


def _wrapped(text: str, label: str = "", indent: int = 0) -> str:
    """Wrap a text to the terminal's width, beside its label or, if that is long, below it."""
    width = min(max(shutil.get_terminal_size().columns - 1, MIN_WIDTH), MAX_WIDTH)
    lines = textwrap.wrap(text.replace("`", ""), width - indent, break_on_hyphens=False)
    body = textwrap.indent("\n".join(lines), " " * indent)
    return label + ("\n" + body if label and len(label) + 2 > indent else body[len(label) :])
