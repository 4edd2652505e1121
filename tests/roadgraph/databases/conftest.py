"""A real PostGIS on loopback, and the same small office in it and in a GeoPackage."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest
import shapely

from roadgraph.databases import geopackage
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, on_ground, road_frame

PASSWORD = "s3cr3t/p@ss"
NAMES = ["North", "East", "South", "West", "Lane"]
_PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)
_numbers = count()


@pytest.fixture(scope="session")
def server():
    """The port. PostgreSQL refuses to run as root."""
    if not _PROGRAMS or not list(Path("/usr/share/postgresql").glob("*/extension/postgis.control")):
        pytest.skip("PostGIS is not installed")
    folder = Path(tempfile.mkdtemp())
    user = "postgres" if os.geteuid() == 0 else None
    (folder / "password").write_text(PASSWORD)
    if user:
        shutil.chown(folder, user)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def run(program, *arguments):
        subprocess.run([_PROGRAMS / program, *arguments], user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    run("initdb", "data", "-U", "office", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "--no-sync")
    settings = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
    run("pg_ctl", "-D", "data", "-o", settings, "-l", "log", "start")
    try:
        Postgis(port, "template1").sql("CREATE EXTENSION postgis")
        yield port
    finally:
        run("pg_ctl", "-D", "data", "-m", "immediate", "stop")
        shutil.rmtree(folder)


class Postgis:
    layer = 'City "GIS".road; lines'
    table = '"City ""GIS"""."road; lines"'

    def __init__(self, port, database):
        self.port = port
        self.database = database
        self.target = f"postgresql://office:s3cr3t%2Fp%40ss@127.0.0.1:{port}/{database}"

    def sql(self, statement):
        command = ["psql", self.target, "-qAt", "-v", "ON_ERROR_STOP=1", "-c", statement]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()

    def literal(self, polyline):
        return f"'SRID=32631;{on_ground(polyline).wkt}'"

    def fill(self):
        self.sql(
            f'''CREATE SCHEMA "City ""GIS"""; CREATE TABLE {self.table} (
                id integer GENERATED ALWAYS AS IDENTITY (START 100) PRIMARY KEY, name varchar(20),
                "it's" text DEFAULT 'unknown', speed numeric(5, 2), tags jsonb, lanes smallint[], opened date,
                guid uuid NOT NULL UNIQUE DEFAULT gen_random_uuid(), geom geometry(LineString, 32631),
                metres float8 GENERATED ALWAYS AS (ST_Length(geom)) STORED)'''
        )
        rows = (
            f"""('{name}', NULL, 13.89, '{{"a": [1]}}', '{{1,2}}', '1999-12-31', {self.literal(line)})"""
            for name, line in zip(NAMES, RING_WITH_LANE, strict=True)
        )
        self.sql(
            f"""INSERT INTO {self.table} (name, "it's", speed, tags, lanes, opened, geom) VALUES {", ".join(rows)}"""
        )
        return self

    def dump(self):
        return self.sql(f"SELECT t::text FROM {self.table} t ORDER BY id")


class GeoPackage:
    layer = 'road "lines"'
    table = '"road ""lines"""'

    def __init__(self, path):
        self.target = path

    def sql(self, statement):
        with closing(geopackage.connect(self.target, 1)) as database:
            return ["|".join("" if each is None else str(each) for each in row) for row in database.execute(statement)]

    def literal(self, polyline):
        return f"x'{geopackage.blob_of(shapely.force_2d(on_ground(polyline)), 32631).hex()}'"

    def fill(self):
        road_frame(RING_WITH_LANE, name=NAMES, speed=13.89).to_file(self.target, layer=self.layer, FID="id")
        self.sql(f"""ALTER TABLE {self.table} ADD COLUMN "it's" TEXT DEFAULT 'unknown'""")
        self.sql(f"""UPDATE {self.table} SET "it's" = NULL""")
        return self

    def dump(self):
        with closing(sqlite3.connect(self.target)) as database:
            return database.execute(f"SELECT * FROM {self.table} ORDER BY id").fetchall()


@pytest.fixture
def postgis(server):
    name = f"office{next(_numbers)}"
    Postgis(server, "postgres").sql(f"CREATE DATABASE {name}")
    return Postgis(server, name).fill()


@pytest.fixture(params=["postgis", "geopackage"])
def office(request, tmp_path):
    return (
        request.getfixturevalue("postgis") if request.param == "postgis" else GeoPackage(tmp_path / "city.gpkg").fill()
    )


@pytest.fixture
def result(office, tmp_path):
    return Site.showing(tmp_path, RING + NEW_STREETS).update(office.target, layer=office.layer)
