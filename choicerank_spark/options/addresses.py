"""How users name tables, paths and the parts of an output. Nothing here needs a session."""

from __future__ import annotations

import os
import re
from typing import TypeGuard

TABLE_PREFIX = "table:"

# The parts of an output.
SUMMARY = "summary.json"
REPORT = "report.html"
TABLES = ("vertices", "edges")
EDGES_BY = "edges_by"  # the table that a fit with `--by` adds


def is_table(source: object) -> TypeGuard[str]:
    """Tell whether a source is the name of a catalog table, as in `table:shop.links`."""
    return isinstance(source, str) and source.startswith(TABLE_PREFIX)


def is_remote(path: str) -> bool:
    """Tell whether a path is a URI other than `file:`, such as `s3a://bucket/key`."""
    return bool(re.match(r"(?!file:)[A-Za-z][\w+.-]+:/", path))


def resolve_local_path(path: str) -> str:
    """Resolve a plain path or a `file:` URI, following links."""
    return os.path.realpath(re.sub(r"^file:(//)?", "", os.path.expanduser(path)))


def local_path_or_none(address: str | os.PathLike[str]) -> str | None:
    """Return the resolved path, or None for a table or the URI of a store."""
    text = os.fspath(address)
    return None if is_table(text) or is_remote(text) else resolve_local_path(text)
