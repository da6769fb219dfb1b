"""Follows a page of the manual as a reader would, in the working folder."""

import doctest
import re
import shlex
from pathlib import Path
from typing import NamedTuple

MANUAL = Path(__file__).parents[1]


class Block(NamedTuple):
    language: str
    title: str  # the name of the file that it is, if it is one
    text: str


def blocks_of(page):
    found = re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```', page.read_text("utf-8"), re.S | re.M)
    return [Block(*each) for each in found]


def commands_in(block, program="lifecube"):
    lines = (shlex.split(line, comments=True) for line in block.text.splitlines()) if block.language == "sh" else ()
    return [words[1:] for words in lines if words[0] == program]


def follow(page, run):
    """`run` takes a command's arguments, and gives what it printed. Raises `AssertionError` if the page is wrong."""
    printed, names = "", {}
    for block in blocks_of(page):
        if block.title:
            Path(block.title).write_text(block.text, "utf-8")
        elif commands := commands_in(block):
            printed = "".join(map(run, commands))
        elif block.language == "text" and printed:
            assert block.text in printed, f"{page.name} shows:\n{block.text}\nBut it printed:\n{printed}"
        elif block.language == "pycon":
            examples = doctest.DocTestParser().get_doctest(block.text, names, page.name, str(page), 0)
            failures = []
            doctest.DocTestRunner(verbose=False).run(examples, out=failures.append, clear_globs=False)
            assert not failures, "".join(failures)
            names = examples.globs
