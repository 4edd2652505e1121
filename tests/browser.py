"""Chromium and the review server, for the tests, the benchmark and the manual's pictures."""

import os
import shutil
import threading
from contextlib import closing, contextmanager

from playwright.sync_api import sync_playwright

from roadfield.review.run import RunUnderReview
from roadfield.review.server import ReviewServer

CHROMIUM = os.environ.get("ROADFIELD_CHROMIUM") or shutil.which("chromium")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        with closing(browser):
            yield browser


@contextmanager
def reviewing(folder, scenes=()):
    """Serve the run in `folder` from a thread, and give the page's URL."""
    server = ReviewServer(RunUnderReview(folder, scenes))
    thread = threading.Thread(target=server.serve)
    thread.start()
    try:
        yield server.url
    finally:
        server.stop()
        thread.join()
