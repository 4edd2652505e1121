"""The browsers and the review server, for the tests, the benchmark and the manual's pictures."""

import os
import shutil
import threading
from contextlib import closing, contextmanager

from playwright.sync_api import sync_playwright

from roadfield.review.run import RunUnderReview
from roadfield.review.server import ReviewServer

CHROMIUM = os.environ.get("ROADFIELD_CHROMIUM") or shutil.which("chromium")
FIREFOX = os.environ.get("ROADFIELD_FIREFOX") or shutil.which("firefox-esr") or shutil.which("firefox")
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        with closing(browser):
            yield browser


@contextmanager
def firefox():
    """The stock browser, through WebDriver BiDi."""
    with sync_playwright() as playwright:
        browser = playwright.firefox.launch(channel="moz-firefox", executable_path=FIREFOX)
        with closing(browser):
            yield browser


@contextmanager
def serving(folder, scenes=(), aoi=None, **options):
    """Serve the run in `folder` from a thread."""
    server = ReviewServer(RunUnderReview(folder, scenes, aoi=aoi), **options)
    thread = threading.Thread(target=server.serve)
    thread.start()
    try:
        yield server
    finally:
        server.stop()
        thread.join()


@contextmanager
def reviewing(folder, scenes=()):
    """Give the page's URL while the run is served."""
    with serving(folder, scenes) as server:
        yield server.url
