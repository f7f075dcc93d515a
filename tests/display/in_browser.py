"""Steps on a report that is open in the browser."""


def find(page, text):
    page.fill("#search", text)
    page.press("#search", "Enter")


def label(page, chart, text):
    return page.locator(f"#{chart} text").get_by_text(text, exact=True)


def rows(page, within):
    cells = "all => all.map(row => [...row.cells].map(x => x.textContent).filter(Boolean))"
    return page.eval_on_selector_all(f"{within} tbody tr", cells)
