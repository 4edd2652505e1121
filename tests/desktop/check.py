"""Open Roadfield's outputs in the real QGIS and JOSM. It needs Debian's qgis, python3-qgis, josm, xvfb and xauth.

    python -m tests.desktop.check [FOLDER]

FOLDER keeps the runs, and the pictures that QGIS drew. Neither program is given anything on a network.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import shapely
from affine import Affine
from PIL import Image

import roadfield
from roadfield.demo.extract import write_extract
from roadgraph.maps.styles import COLOURS
from tests.drawing import NEW_STREETS, RING, TRANSFORM, Site, photograph, road_frame, write_raster
from tests.roadfield.every_kind import OLD_MAP, write_cloud

ROOT = Path(__file__).parents[2]
QGIS_PYTHON = os.environ.get("ROADFIELD_QGIS_PYTHON", "/usr/bin/python3")
PATIENCE_SECONDS = 300


def make_run(folder):
    """Return a run on two 16-bit files and an OpenStreetMap extract, with a cloud and every kind of change."""
    arms = [[end, (480, 150)] for end in ((360, 150), (580, 150), (480, 60), (480, 240))]
    opened = [(480, 60), (580, 150)]
    island = shapely.Point(480, 150).buffer(18)
    roundabout = [list(line.coords) for line in (island.exterior, *(shapely.linestrings(arms) - island))]
    shown = [*RING, *NEW_STREETS, *roundabout, opened]
    site = Site.showing(folder, shown, shape=(300, 600))
    image = (photograph(shown, site.shape).transpose(2, 0, 1) * 20).astype(np.uint16)
    write_raster(folder / "west.tif", image[:, :, :220])
    write_raster(folder / "east.tif", image[:, :, 200:], TRANSFORM @ Affine.translation(200, 0))
    old = road_frame([*OLD_MAP, *arms, opened], name=["North", "East", "South", "West", "Lane", *"ABCD", "Site"])
    old.to_file(folder / "old.gpkg")
    write_extract(old, extract := folder / "old.osm")
    extract.write_text(re.sub(r'residential(?="/>\s*<tag k="name" v="Site")', "construction", extract.read_text()))
    return roadfield.update(
        [folder / "west.tif", folder / "east.tif"],
        folder / "old.osm",
        folder / "out",
        probability=site.probability,
        mask=write_cloud(site),
        workers=0,
        progress=False,
    )


def check_qgis(folder, result):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"HOME": str(folder), "QT_QPA_PLATFORM": "offscreen"}
    # QGIS's Python must not find Roadfield, but the program that the Processing script starts must be this one.
    program = folder / "roadfield"
    program.write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m roadfield "$@"\n')
    program.chmod(0o755)
    script = ROOT / "roadfield/qgis/scripts/update_road_map.py"
    command = [QGIS_PYTHON, Path(__file__).with_name("in_qgis.py"), folder, script, program]
    subprocess.run(command, env=environment, check=True, timeout=PATIENCE_SECONDS)

    for kind, colour in COLOURS.items():
        assert pixels_of(folder / "project.png", bytes.fromhex(colour[1:])) > 50, f"No {kind} road was drawn"
    assert pixels_of(folder / "probability.png", (255, 234, 77)) > 1000, "The probability was not drawn"
    assert np.asarray(Image.open(folder / "imagery.png").convert("L")).std() > 20, "The imagery is blank"
    assert "Lane" not in set(result.roads["name"])
    assert "Lane" in set(result.apply()["name"]), "The removal that was unticked in the form was applied"
    assert set(roadfield.open(folder / "processed").changes["change"]) >= {"added", "removed"}
    print("QGIS drew every kind of change, and apply follows its tick box")


def pixels_of(picture, colour):
    pixels = np.asarray(Image.open(picture).convert("RGB"), int)
    return (np.abs(pixels - list(colour)).max(axis=2) < 12).sum()


def check_josm(folder, files):
    """JOSM logs for each file that it has been opened, or else why not. A broken file shows that this can be told."""
    broken = folder / "broken.osm"
    broken.write_text(files[0].read_text().replace("<nd ref=", "<nd lost=", 1))
    log = folder / "josm.log"
    command = ["xvfb-run", "--auto-servernum", "josm", "--offline=all", *files, broken]
    environment = os.environ | {"JAVA_OPTS": f"-Djosm.home={folder / 'josm'}"}
    with log.open("w") as output:
        josm = subprocess.Popen(command, env=environment, stdout=output, stderr=output, start_new_session=True)
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (opened_in(log) >= set(files) and "Missing mandatory attribute" in log.read_text()):
            assert josm.poll() is None, log.read_text()
            assert time.monotonic() < deadline, log.read_text()
            time.sleep(0.5)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(josm.pid, signal.SIGTERM)
        josm.wait()
    assert broken not in opened_in(log)
    print(f"JOSM loaded {' and '.join(file.name for file in files)}, and refused a broken copy")


def opened_in(log):
    return {Path(name) for name in re.findall(r"Open file: (.*) \(\d+ bytes\) completed", log.read_text())}


def main(folder):
    if missing := [name for name in ("qgis", "josm", "xvfb-run") if not shutil.which(name)]:
        sys.exit(f"Install {', '.join(missing)} first.")
    result = make_run(folder)
    edits = [folder / "changes.osm", folder / "changes.osc"]
    for file in edits:
        result.write(file)
    check_qgis(folder, result)
    check_josm(folder, edits)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).absolute())
