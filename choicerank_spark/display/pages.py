"""The HTML document of a report, which may load nothing and may run only its own scripts."""

from __future__ import annotations

import base64
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources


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
            f"<title>{escape(title)}</title><style>{asset('report.css')}</style>",
            f"<h1>{escape(title)}</h1>",
            *parts,
            *(f"<script>{script}</script>" for script in scripts),
            "</html>\n",
        ]
    )
