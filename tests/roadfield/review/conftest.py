import shutil

import pytest

from tests.drawing import RING, RING_WITH_LANE, Site, road_frame

NAME = "<img src=x onerror=\"document.title='ran'\"> {token}"
# An estate with one way in, which forks, and a street of its own. Their lengths tell them apart.
ESTATE = [[(200, 40), (200, 130)], [(200, 130), (150, 180)], [(200, 130), (300, 190)]]
STREET = [[(80, 260), (80, 210)]]


@pytest.fixture(scope="session")
def unreviewed(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("review"), RING + ESTATE + STREET)
    return site.update(road_frame(RING_WITH_LANE, name=[NAME] * 5).to_crs(4326)).path


@pytest.fixture
def folder(unreviewed, tmp_path):
    return shutil.copytree(unreviewed, tmp_path / "out")
