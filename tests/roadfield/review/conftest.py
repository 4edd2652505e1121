import shutil

import pytest

import roadfield
from tests.browser import CHROMIUM, FIREFOX, chromium, firefox
from tests.drawing import CRS, RING, RING_WITH_LANE, Site, on_ground, road_frame
from tests.tiler.conftest import archive, web_root  # noqa: F401

NAME = "<img src=x onerror=\"document.title='ran'\"> {token}"
# An estate with one way in, which forks, and a street of its own. Their lengths tell them apart.
ESTATE = [[(200, 40), (200, 130)], [(200, 130), (150, 180)], [(200, 130), (300, 190)]]
STREET = [[(80, 260), (80, 210)]]


@pytest.fixture(scope="session")
def unreviewed(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("review"), RING + ESTATE + STREET)
    return site.update(road_frame(RING_WITH_LANE, name=[NAME] * 5, ref="São João Straße").to_crs(4326)).path


@pytest.fixture
def folder(unreviewed, tmp_path):
    return shutil.copytree(unreviewed, tmp_path / "out")


@pytest.fixture(scope="session")
def ids(unreviewed):
    """The id of each drawn road's change."""
    changes = roadfield.open(unreviewed).changes.to_crs(CRS)
    roads = dict(zip(["way in", "west", "east", "street"], ESTATE + STREET, strict=True))
    roads["lane"] = [(100, 40), (110, 160)]
    assert len(changes) == len(roads)
    middles = {name: on_ground(road).centroid for name, road in roads.items()}
    return {name: changes["id"][changes.distance(middle).idxmin()] for name, middle in middles.items()}


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def each_browser(request):
    program, launch = {"chromium": (CHROMIUM, chromium), "firefox": (FIREFOX, firefox)}[request.param]
    if not program:
        pytest.skip(f"{request.param} is neither on the PATH nor named by ROADFIELD_{request.param.upper()}")
    with launch() as browser:
        yield browser
