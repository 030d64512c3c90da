"""The examples in the manual run, page by page, and its links lead somewhere."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from support.harness.mosquitto import ABSENT, PROGRAM, free_port

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)(?: title=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page):
    """A fence with a title is a file. Other `python` and `sh` fences are run."""
    found = FENCE.findall(page.read_text(encoding="utf-8"))
    return [(kind, title, code) for kind, title, code in found if title or kind in ("python", "sh")]


def plain_commands(code):
    """The arguments of each line, if no line needs a shell. One process then starts up for them all."""
    lines = [shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()]
    is_plain = all(words[:1] == ["dpblocks"] and not re.search("[|<>$&;]", "".join(words)) for words in lines)
    return [words[1:] for words in lines] if is_plain else None


def needs_broker(code):
    return "\nmosquitto " in code


def script(page):
    """One program for the page, so that its Python examples share their names."""
    lines = [
        "import pathlib, subprocess",
        "from dpblocks.cli.main import main",
        "names = {'__name__': '__main__'}",
    ]
    for kind, title, code in examples(page):
        if title:
            lines.append(f"pathlib.Path({title!r}).write_text({code!r}, encoding='utf-8')")
        elif kind == "sh" and (commands := plain_commands(code)):
            lines += [f"assert main({words!r}) == 0, {words!r}" for words in commands]
        elif kind == "sh":
            if PROGRAM or not needs_broker(code):
                lines.append(f"subprocess.run(['bash', '-euo', 'pipefail', '-c', {code!r}], check=True)")
        else:
            lines.append(f"exec({code!r}, names)")
    return "\n".join(lines)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command, environment = [sys.executable, "-c", script(page)], os.environ | {"PATH": path}
    if PROGRAM:
        environment |= {"PATH": f"{path}{os.pathsep}{Path(PROGRAM).parent}", "PORT": str(free_port())}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-3000:]
    if not PROGRAM and any(needs_broker(code) for _, _, code in examples(page)):
        pytest.skip(f"one example was left out: {ABSENT}")


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [(file, at) for file, at in targets if not file.exists() or (at and at not in anchors(file))] == []


def test_every_command_and_flag_is_in_the_manual():
    from typer.main import get_command

    from dpblocks.cli.main import app

    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    commands = get_command(app).commands
    flags = {
        flag for one in commands.values() for option in one.params for flag in option.opts if "--" in flag
    }
    index = (ROOT / "docs" / "reference" / "commands.md").read_text(encoding="utf-8")
    assert [name for name in commands if f"`{name}" not in index] == []
    assert [flag for flag in sorted(flags) if flag not in manual] == []
