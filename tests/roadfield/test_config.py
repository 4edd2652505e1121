import pytest

from energies.errors import InputError
from roadfield.config import settings_from


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_as_any_editor_saves_it_with_arguments_on_top(tmp_path, encoding, newline):
    lines = ["# Ours", "road-width = 9", "seed = 3", "where = \"name = 'Café'\"", "[rules]", "dead-end = 4"]
    (tmp_path / "a.toml").write_bytes(newline.join(lines).encode(encoding))
    settings = settings_from(tmp_path / "a.toml", {"seed": 5, "road_width": None})
    assert (settings.road_width, settings.seed, settings.where) == ((9,), 5, "name = 'Café'")
    assert settings.rules == {"dead_end": 4}


def test_files_are_looked_for_beside_it(tmp_path):
    (tmp_path / "first").mkdir()
    (tmp_path / "clouds.tif").touch()
    (tmp_path / "a.toml").write_text('mask = "clouds.tif"\nreviewed = ["first", "s3://runs/second"]\ndem = 120')
    settings = settings_from(tmp_path / "a.toml", {})
    assert settings.mask == (str(tmp_path / "clouds.tif"),)
    assert settings.reviewed == (str(tmp_path / "first"), "s3://runs/second")
    assert settings.dem == "120"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"road_widht = 9", "Did you mean 'road_width'"),
        (b'tile = "big"', "a.toml: tile is 'big', but must be a whole number"),
        (b"tile =", "not valid TOML"),
        (b"road-width = 7\nroad_width = 9", "given twice"),
        (b"seed = 1\ntile =\xc2\xa064", "line 2.*no-break space"),
        ("method = “crf”".encode(), "curly quotes"),
        (b"```toml\nseed = 1\n```", "Markdown"),
        (rb'model = "C:\Users\town"', "single quotes"),
        (rb'model = "models\town"', "single quotes"),
        ('layer = "Straße"'.encode("cp1252"), "UTF-8"),
    ],
)
def test_a_wrong_file_gets_its_cause(tmp_path, content, words):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=words):
        settings_from(tmp_path / "a.toml", {})
