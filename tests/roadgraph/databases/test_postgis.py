"""Reading a map from PostGIS."""

import subprocess
import sys
from pathlib import Path

import pytest

import roadfield
from roadgraph.maps.read import read_features
from tests.roadgraph.databases.conftest import PASSWORD
from tiler.locations import redacted

pytestmark = pytest.mark.xdist_group("postgis")


def test_values_keep_their_types_and_only_rows_near_the_imagery_are_read(postgis, site):
    postgis.sql(f"INSERT INTO {postgis.table} (name, geom) VALUES ('Far', {postgis.literal([(9000, 0), (9100, 0)])})")
    result = site.update(postgis.target, layer=postgis.layer, where="name <> 'West'")

    old = read_features(f"{result.path}/previous.gpkg", row_ids=True).frame
    assert old["name"].tolist() == ["North", "East", "South", "Lane"]
    assert old.iloc[0][["id", "speed", "lanes"]].tolist() == [100, 13.89, "{1,2}"]
    assert result.roads["id"].max() > 105
    stored = b"".join(path.read_bytes() for path in Path(result.path).rglob("*") if path.is_file())
    assert b"s3cr3t" not in stored


def test_the_variables_and_the_password_file_of_libpq_work(postgis, tmp_path, monkeypatch):
    (tmp_path / "pgpass").write_text(f"127.0.0.1:*:*:office:{PASSWORD}\n")
    (tmp_path / "pgpass").chmod(0o600)
    settings = {"PGHOST": "127.0.0.1", "PGPORT": postgis.port, "PGUSER": "office", "PGPASSFILE": tmp_path / "pgpass"}
    for name, value in settings.items():
        monkeypatch.setenv(name, str(value))

    for address in (f"postgresql:///{postgis.database}", f"PG:dbname={postgis.database}"):
        assert len(read_features(address).frame) == 5


@pytest.mark.parametrize(
    ("address", "options", "cause"),
    [
        ("postgresql://office:s3cr3t@127.0.0.1:{port}/{database}", {}, "password authentication failed"),
        ("postgresql://127.0.0.1:{port}/{database}?user=office&password=s3cr3t%zz", {}, "percent-encoded"),
        ("PG:host=127.0.0.1 port={port} user=office password='s3cr3t x' dbname={database}", {}, "authentication"),
        ("{target}", {"layer": "nothing"}, "Choose one with `layer`: City"),
        ("{target}", {"where": "colour = 1"}, 'column "colour" does not exist'),
        ("{target}", {"where": "nextval(pg_get_serial_sequence('{table}', 'id')) > 0"}, "read-only"),
    ],
)
def test_an_error_names_its_cause_and_no_password(postgis, site, address, options, cause):
    names = {"port": postgis.port, "database": postgis.database, "target": postgis.target, "table": postgis.table}
    with pytest.raises(roadfield.InputError, match=cause) as refused:
        site.update(address.format(**names), **{name: value.format(**names) for name, value in options.items()})
    assert "s3cr3t" not in str(refused.value)


@pytest.mark.parametrize("password", ["s3cr3t", "s3/cr3t", "s3@cr3t", "s3 cr3t", "s3#cr3t", "s3?cr3t"])
def test_a_password_is_hidden_even_if_nobody_escaped_it(password):
    assert redacted(f"postgresql://office:{password}@db.example.org/city") == "postgresql://db.example.org/city"


PEAK = """
import resource, sys
from roadgraph.maps.source import open_map

rows = sum(len(batch) for batch, _ in open_map(sys.argv[1], "many", sys.argv[2]).batches())
print(rows, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def test_a_million_rows_are_read_in_flat_memory(postgis):
    line = "ST_SetSRID(ST_MakeLine(ST_Point(500000, 5e6 + n % 9999), ST_Point(500100, 5e6)), 32631)"
    postgis.sql(
        f"CREATE UNLOGGED TABLE many AS SELECT n AS id, repeat('x', 100) AS name, {line}::geometry(LineString, 32631) "
        "AS geom FROM generate_series(1, 1000000) n; ALTER TABLE many ADD PRIMARY KEY (id)"
    )

    def read(where):
        return map(int, subprocess.check_output([sys.executable, "-c", PEAK, postgis.target, where]).split())

    (few, small), (all_rows, large) = read("id <= 100000"), read("true")
    assert (few, all_rows) == (100_000, 1_000_000)
    assert large < 1.15 * small
