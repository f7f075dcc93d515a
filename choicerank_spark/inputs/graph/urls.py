"""`--url-ids`: spell a crawler's URLs and an analytics export's paths in one way."""

from __future__ import annotations

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted
from choicerank_spark.relations import aggregates
from choicerank_spark.relations.expression import Expression, col, concat, when
from choicerank_spark.relations.relation import Relation

# With a scheme or `//`; or bare and before a slash, as in Google Analytics' "example.com/page".
_SITE = (
    r"(?i)^(?:(?:https?:)?//(?:[^/?#@]*@)?([^/?#]*)"
    r"|([a-z0-9-][a-z0-9.-]*\.[a-z]{2,}(?::\d+)?)(/))"
)


def site_host(tables: list[tuple[Relation, str]], notes: Notes) -> str:
    """Return the host that paths belong to: the commonest in the first column that has URLs."""
    for rows, role in tables:
        text, pages = col(role).cast("string"), rows.group_by(role, rows=aggregates.count())
        pages = pages.where(_is_page(text)).select("rows", host=_host(text))
        hosts = pages.group_by("host", rows=aggregates.total("rows"))
        found = hosts.sort("host", descending="rows").first("host", 2)
        if found and found[0]:
            others = f" Other hosts, such as {found[1]!r}, stay apart." if any(found[1:]) else ""
            notes.adjusted("url_ids", f"Took URLs of {found[0]!r} as paths.{others}", host=found[0])
            return str(found[0])
    return ""


def normalised(rows: Relation, roles: list[str], host: str) -> Relation:
    """Turn the site's own URLs into paths, and those of other sites into host and path."""
    result = rows
    for role in roles:  # each spelling once: a page is on dozens of edges
        pages = rows.distinct(role).with_columns(page=_page(col(role).cast("string"), host))
        result = result.join(pages, [role], "left").with_columns(**{role: col("page")}).drop("page")
    return result.select(*rows.columns)


def normalised_edges(edges: Relation, host: str) -> Relation:
    """Normalise both ends of the edges, and mark as `jump` a link within its own page."""
    has_fragment = col("dst").cast("string").contains("#")
    edges = normalised(edges.with_columns(jump=has_fragment), ["src", "dst"], host)
    return edges.with_columns(jump=(col("jump") & (col("src") == col("dst"))).is_true())


def without_fragment_links(edges: Relation, notes: Notes) -> Relation:
    """Drop the links that are marked as `jump`, since following one is no page view."""
    if jumps := edges.where(col("jump")).count():
        message = f"Left out {counted(jumps, 'link')} to a #fragment of the same page."
        notes.adjusted("links_within_pages", message, amount=jumps)
    return edges.where(~col("jump")).drop("jump")


def _is_page(text: Expression) -> Expression:
    return text.starts_with("/") | text.matches(_SITE)


def _host(text: Expression) -> Expression:
    written = concat(*text.groups(_SITE, 1, 2)).lower()
    return written.replace(r"^www\.", "").replace(r"\.?(:80|:443)?$", "")


def _page(text: Expression, own: str) -> Expression:
    host = _host(text)
    path = text.replace(_SITE, r"\3").replace(r"(?s)[?#].*", "").replace("([^/]|^)/+$", r"\1")
    decoded = path.replace("%2[fF]", "%252F").url_decode()  # %2F is no separator
    path = when(path.contains("%") & ~decoded.contains("\ufffd"), decoded, path)
    page = when(host.is_in(["", own]), when(path == "", "/", path), concat(host, path))
    return when(_is_page(text), page, when(text.lower().replace(r"^www\.", "") == own, "/", text))
