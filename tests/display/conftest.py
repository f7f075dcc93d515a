"""Chromium, for the reports. It opens them as files, and any error or request fails a test."""

import shutil

import pytest

from choicerank_spark import show
from tests.display import stored


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("google-chrome")
    assert program, "Install Chromium."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def report(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def opened(browser, report, tmp_path):
    """Open `report`, after writing it for an output with these ids and edges if any are given."""
    faults, page = [], browser.new_context(offline=True).new_page()
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda x: x.url == report.as_uri() or faults.append(x.url))

    def open_report(*tables, width=1000, at="", **vertex_columns):
        if tables:
            shutil.rmtree(tmp_path / "out", ignore_errors=True)
            output = stored.output(tmp_path / "out", *tables, **vertex_columns)
            show(output, report=report, overwrite=True)
        page.set_viewport_size({"width": width, "height": 800})
        page.goto("about:blank")
        page.goto(report.as_uri() + at)
        return page

    yield open_report
    page.context.close()
    assert faults == []
