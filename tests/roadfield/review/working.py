"""Working the page as a reviewer does."""

from contextlib import contextmanager

from playwright.sync_api import expect

import roadfield

expect.set_options(timeout=30_000)


@contextmanager
def opened(browser, url, width=1280, height=760):
    """The page, which must raise no error and ask nothing of any other server."""
    with browser.new_page(viewport={"width": width, "height": height}) as page:
        requests = []
        errors = []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(url)
        page.wait_for_selector(".row")
        yield page
    assert errors == []
    assert [each for each in requests if not each.startswith((url.partition("?")[0], "data:", "blob:"))] == []


def go_to(page, change_id):
    page.keyboard.press("/")
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(change_id)
    page.keyboard.press("Enter")
    expect(page.locator("#card")).to_have_attribute("data-id", change_id)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator("#saving")).to_have_text("Saved")


def decisions(folder):
    changes = roadfield.open(folder).changes
    return changes[changes["reviewed"].astype(bool)].set_index("id")["accept"].to_dict()
