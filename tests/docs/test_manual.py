import contextlib
import re
import shutil
import socket
import time

import pytest

from tests.deploy.processes import ROOT, system_tool
from tests.docs.pages import PAGES, blocks, interpreter, prose

# What a test must never do to the machine that it runs on.
PRIVILEGED = re.compile(r"^\s*(sudo|docker|kubectl|systemctl|apt|apt-get)\b", re.MULTILINE)
DEFAULT_PORTS = (50051, 9464)


def name(page):
    return page.name


def comes_free(port):
    """The servers of the page before may still be dying."""
    for _ in range(100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return True
        time.sleep(0.1)
    return False


def follow(page, folder):
    found, clone = blocks(page), folder / "clone"
    shutil.copytree(ROOT, clone, ignore=shutil.ignore_patterns(".venv", ".git", "build", "__pycache__", ".*_cache"))
    with contextlib.ExitStack() as stack:
        run = {language: stack.enter_context(interpreter(language, clone, folder)) for language in ("sh", "python")}
        for block in found:
            if block.file:
                (clone / block.file).write_text(block.text)
            elif block.runs:
                assert not PRIVILEGED.search(block.text), f"mark the block at line {block.line} as not run"
                run[block.language](block)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if any(block.runs for block in blocks(page))], ids=name)
def test_the_blocks_of_a_page_run_in_order(page, tmp_path):
    code = "".join(block.text for block in blocks(page) if block.runs)
    for tool in re.findall(r"^(haproxy|prometheus)\b", code, re.MULTILINE):
        system_tool(tool, tool)
    # The pages use fixed ports, and must not talk to a server of the user's.
    for port in {*DEFAULT_PORTS, *map(int, re.findall(r"127\.0\.0\.1:([0-9]{4,5})\b(?!\$)", code))}:
        if not comes_free(port):
            pytest.skip(f"needs the port {port}, which is in use")
    follow(page, tmp_path)


@pytest.mark.parametrize(
    ("language", "good", "bad"), [("sh", "a=1", "[ $a = 2 ]\necho"), ("python", "a = 1", "1 / (a - 1)")]
)
def test_a_block_that_fails_is_named_by_its_line(tmp_path, language, good, bad):
    (page := tmp_path / "page.md").write_text(f"```{language}\n{good}\n```\n```{language}\n{bad}\n```\n")
    with pytest.raises(AssertionError, match="line 4 failed"):
        follow(page, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_block_escapes_under_another_name(page):
    assert not {block.language for block in blocks(page)} & {"", "bash", "shell", "console", "py"}
    assert "```" not in prose(page)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
