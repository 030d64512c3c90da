import codecs
import os
from pathlib import Path

import pytest

import dpblocks as dp
from dpblocks.editor.scenario_file import ChangedOnDisk, ScenarioFile
from dpblocks.graphs.scenario.includes import bundled

from support.harness.cli import dpblocks

TEXT = "# Zähler\nprivacy: {epsilon: 1}\nblocks:\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", bundled())
def test_a_bundled_scenario_opens_as_a_copy_and_saves_byte_for_byte(name):
    for source, copy in ((name, f"{name}.yaml"), (str(bundled()[name]), f"{name}-2.yaml")):
        file = ScenarioFile.named(source)
        file.save(*file.read())
        assert Path(copy).read_bytes() == bundled()[name].read_bytes()
    assert ScenarioFile.named(name).path == Path(f"{name}.yaml")


def test_a_file_that_is_gone_reads_as_it_last_did():
    Path("lqg.yaml").write_text(TEXT, encoding="utf-8")
    file = ScenarioFile.named("lqg")
    assert file.read()[0] == TEXT
    file.path.unlink()
    assert file.read() == (TEXT, "absent")


def test_a_command_says_when_a_bundled_name_hides_a_file():
    arguments = ("check", "lqg", "--topology", "no_privacy")
    assert "lqg.yaml" not in dpblocks(*arguments).err
    Path("lqg.yaml").write_text(TEXT, encoding="utf-8")
    assert "write lqg.yaml" in dpblocks(*arguments).err


def test_a_new_file_starts_from_the_starter_and_is_made_by_saving():
    file = ScenarioFile.named("mine")
    assert file.read()[0] == bundled()["starter"].read_text(encoding="utf-8")
    assert (file.path, os.listdir()) == (Path("mine.yaml"), [])
    with pytest.raises(dp.InputError, match="no folder"):
        ScenarioFile.named("nowhere/mine.yaml")


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n", 1).encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("}\n", "}\r\n").encode(),
        lambda text: "# “é”\r\n".encode() + text.encode("cp1252"),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: codecs.BOM_UTF16_BE + text.replace("\n", "\r\n").encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.encode("cp1252"),
    ],
)
def test_saving_keeps_the_encoding_the_line_ends_and_the_permissions(encode):
    (path := Path("s.yaml")).write_bytes(encode(TEXT))
    path.chmod(0o640)
    file = ScenarioFile.named("s.yaml")
    text, stamp = file.read()
    file.save(text.replace("1", "2"), stamp)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (encode(TEXT.replace("1", "2")), 0o640)


@pytest.mark.parametrize("existed", [True, False])
def test_a_file_that_changed_meanwhile_is_not_overwritten(existed):
    if existed:
        Path("s.yaml").write_text(TEXT, encoding="utf-8")
    file = ScenarioFile.named("s.yaml")
    text, stamp = file.read()
    Path("s.yaml").write_text("theirs")
    with pytest.raises(ChangedOnDisk):
        file.save(text + "# mine", stamp)
    assert Path("s.yaml").read_text() == "theirs"
