"""MkDocs hooks that let the same Markdown serve in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import choicerank_spark

ROOT = Path(__file__).resolve().parents[1]
API_PAGE = "docs/python.md"
API = [
    *sorted(set(choicerank_spark.__all__) - {"__version__"}, key=lambda x: (x[0].isupper(), x)),
    *(f"plots.{x}" for x in ("errors", "kl_by_degree", "convergence", "strength_against_traffic")),
    *("demo.flights", "demo.places"),
]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Give the site the repository's layout, so that links to the README and to code hold."""
    kept = [x for x in files if x.src_dir != config.docs_dir]  # the theme's
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]
    linked = {
        (page.parent / target).resolve()
        for page in pages
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    }
    paths = sorted(x.relative_to(ROOT).as_posix() for x in {*pages, *linked} if x.is_file())
    own = [File(x, str(ROOT), config.site_dir, config.use_directory_urls) for x in paths]
    return Files([*kept, *own])


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Add the docstrings here, since their directives mean nothing in plain Markdown."""
    if page.file.src_uri != API_PAGE:
        return markdown
    blocks = [
        f"::: choicerank_spark.{x}\n    options: {{heading: {x}, toc_label: {x}}}" for x in API
    ]
    return "\n\n".join([markdown, "## Docstrings", *blocks])
