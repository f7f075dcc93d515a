"""`--url-ids`: spell a crawler's URLs and an analytics export's paths in one way."""

from __future__ import annotations

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from choicerank_spark.core.notes import Notes
from choicerank_spark.errors import counted

# With a scheme or `//`; or bare, as in Google Analytics' "example.com/page".
_SITE = (
    r"(?i)^(?:(?:https?:)?//(?:[^/?#@]*@)?([^/?#]*)"
    r"|([a-z0-9-][a-z0-9.-]*\.[a-z]{2,}(?::\d+)?)(?=/))"
)


def own_host(tables: list[tuple[DataFrame, str]], notes: Notes) -> str:
    """Return the host that paths belong to: the commonest in the first column that has URLs."""
    for frame, role in tables:
        text, pages = F.col(role).cast("string"), frame.groupBy(role).count()
        pages = pages.where(text.startswith("/") | text.rlike(_SITE))
        hosts = pages.groupBy(_host(text).alias("host")).agg(F.sum("count").alias("rows"))
        found = [row.host for row in hosts.orderBy(F.desc("rows"), "host").take(4)]
        if found and found[0]:
            others = f" Other hosts, such as {found[1]!r}, stay apart." if any(found[1:2]) else ""
            notes.adjusted("url_ids", f"Took URLs of {found[0]!r} as paths.{others}", host=found[0])
            return str(found[0])
    return ""


def respelled(frame: DataFrame, roles: list[str], host: str) -> DataFrame:
    """Turn the URLs of the site into paths, and those of other sites into host and path."""
    result = frame
    for role in roles:  # each spelling once: a page is on dozens of edges
        given = frame.select(role).distinct()
        pages = given.withColumn("page", _page(F.col(role).cast("string"), host))
        result = result.join(pages, role, "left").withColumn(role, F.col("page")).drop("page")
    return result.select(frame.columns)


def respelled_edges(edges: DataFrame, host: str) -> DataFrame:
    """Do so for both ends, marking as `jump` a link to a place on its own page."""
    has_fragment = F.col("dst").cast("string").contains("#")
    edges = respelled(edges.withColumn("jump", has_fragment), ["src", "dst"], host)
    return edges.withColumn("jump", F.expr("coalesce(jump AND src = dst, false)"))


def without_jumps(edges: DataFrame, notes: Notes) -> DataFrame:
    """Drop those links: following one is no page view, so no traffic counts it."""
    if jumps := edges.where("jump").count():
        message = f"Left out {counted(jumps, 'link')} to a #fragment of the same page."
        notes.adjusted("links_within_pages", message, amount=jumps)
    return edges.where("NOT jump").drop("jump")


def _host(text: Column) -> Column:
    written = F.concat(*(F.regexp_extract(text, _SITE, group) for group in (1, 2)))
    return F.regexp_replace(F.lower(written), r"^www\.|\.?(:80|:443)?$", "")


def _page(text: Column, own: str) -> Column:
    host = _host(text)
    path = F.regexp_replace(F.regexp_replace(text, _SITE, ""), r"(?s)/*+([?#].*)?$", "")
    # A plus is no space in a path, %2F is no separator, and a lone % is itself.
    escaped = F.regexp_replace(
        F.regexp_replace(path, "%2[fF]", "%252F"), "%(?!\\p{XDigit}{2})", "%25"
    )
    decoded = F.url_decode(F.replace(escaped, F.lit("+"), F.lit("%2B")))
    is_text = ~decoded.contains("\ufffd")
    path = F.when(path.contains("%") & is_text, decoded).otherwise(path)
    page = F.when(host.isin("", own), F.when(path == "", "/").otherwise(path))
    is_page = text.startswith("/") | text.rlike(_SITE)
    bare_host = F.regexp_replace(F.lower(text), r"^www\.", "") == own
    return (
        F.when(is_page, F.coalesce(page, F.concat(host, path))).when(bare_host, "/").otherwise(text)
    )
