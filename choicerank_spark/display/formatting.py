"""Format sentences and tables for a terminal, or as a page of HTML. Users' text stays text."""

from __future__ import annotations

import base64
import hashlib
import json
import re
import shutil
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from typing import NamedTuple

WIDTH = 100
_FLAG = re.compile(r"(?<!\S)--[a-z][a-z-]{1,24}\b")


class Section(NamedTuple):
    """A sentence, and a table if there are rows."""

    sentence: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    names: int = 1  # how many of the first columns are text; the rest are numbers


class Chapter(NamedTuple):
    """Sections under a title."""

    title: str
    sections: Sequence[Section]


def printable(value: object) -> str:
    """Return a value as text, quoted and escaped if it has control characters or padding."""
    text = str(value)
    return text if text.isprintable() and text == text.strip() else repr(text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], names: int = 1) -> str:
    """Return rows as aligned text. The first `names` columns are set left, and the rest right."""
    cells = [[printable(x) for x in row] for row in (header, *rows)]
    widths = [max(_width(row[k]) for row in cells) for k in range(len(header))]

    def padded(k: int, cell: str) -> str:
        gap = " " * (widths[k] - _width(cell))
        return cell + gap if k < names else gap + cell

    return "\n".join(
        ("  " + "  ".join(padded(*cell) for cell in enumerate(row))).rstrip() for row in cells
    )


def as_text(chapters: Iterable[Chapter]) -> str:
    """Return chapters as text for a terminal."""
    width = max(min(shutil.get_terminal_size((WIDTH, 24)).columns, WIDTH), 40)
    blocks = []
    for title, sections in chapters:
        lines = [printable(title)]
        for sentence, header, rows, names in sections:
            first = "- " if len(sections) > 1 and sentence else "  "
            indents = {"initial_indent": first, "subsequent_indent": "  "}
            whole = {"break_long_words": False, "break_on_hyphens": False}  # flags and ids
            lines += textwrap.wrap(sentence, width, **indents, **whole)  # type: ignore[arg-type]
            lines += [f"\n{table(header, rows, names)}\n"] if rows else []
        blocks.append("\n".join(lines).rstrip())
    return "\n\n".join(blocks)


def as_html(chapters: Iterable[Chapter], heading: str = "h2") -> str:
    """Return chapters as HTML for a page or a notebook."""
    return "\n".join(
        f"<{heading}>{escape(title)}</{heading}>" + "".join(map(html_section, sections))
        for title, sections in chapters
    )


def html_section(section: Section) -> str:
    """Return a section as an HTML paragraph and its table."""

    def line(tag: str, cells: Sequence[object]) -> str:
        # Notebooks have no style sheet of ours.
        kinds = ['class="name" style="text-align:left"'] * section.names
        kinds += ['class="number"'] * (len(cells) - section.names)
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag} {k}>{escape(printable(x))}</{tag}>' for k, x in pairs)}</tr>"

    marked = _FLAG.sub(r"<code>\g<0></code>", escape(section.sentence))
    text = f"<p>{marked}</p>" if marked else ""
    if not section.rows:
        return text
    head, body = line("th", section.header), "".join(line("td", row) for row in section.rows)
    return (
        f'{text}<div class="rows"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
    )


def _width(text: str) -> int:
    sizes = (2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in text)
    return sum(sizes) - sum(map(bool, map(unicodedata.combining, text)))


def asset(*path: str) -> str:
    """Read a file that ships with the package, also from a zip."""
    file = resources.files("choicerank_spark") / "display" / "assets"
    for name in path:
        file = file / name
    return file.read_text(encoding="utf-8")


def script_data(value: object) -> str:
    """Return a value as JSON in which no text can end the `script` element that holds it."""
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.replace("<", "\\u003c")


def document(title: str, parts: Iterable[str], scripts: Sequence[str] = ()) -> str:
    """Return a whole page that has this HTML and these scripts."""
    digests = (base64.b64encode(hashlib.sha256(x.encode()).digest()).decode() for x in scripts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests) or "'none'"
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src {allowed}"
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width,initial-scale=1">',
            '<link rel="icon" href="data:,">',  # or a browser asks the server for one
            f"<title>{escape(title)}</title><style>{asset('report', 'style.css')}</style>",
            f"<h1>{escape(title)}</h1>",
            *parts,
            *(f"<script>{script}</script>" for script in scripts),
            "</html>\n",
        ]
    )
