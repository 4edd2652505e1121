import pytest

from tests.browser import CHROMIUM, chromium


# Not for the whole session: Playwright keeps an event loop running in this thread.
@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is neither on the PATH nor named by ROADFIELD_CHROMIUM")
    with chromium() as browser:
        yield browser
