"""Each page's examples run in order, with warnings as errors."""

import re
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import pytest

from tests.helpers import ROOT

COMMAND = """
import jaxfade.cli
try:
    assert jaxfade.cli.main({}) == 0
except SystemExit as stop:
    assert stop.code == 0
"""


def program(page):
    parts = []
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        commands = re.findall(r"^jaxfade (.*)", code, re.M)
        parts += [code] if language == "python" else map(COMMAND.format, map(shlex.split, commands))
    return "\n".join(parts)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if program(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, capsys):
    code = program(page)
    # A page that changes JAX's settings needs a process of its own; the rest share compilations.
    if "jax.config" in code:
        command = [sys.executable, "-W", "error::UserWarning", "-c", code]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        printed = done.stdout
    else:
        exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
        plt.close("all")
        printed = capsys.readouterr().out
    assert not re.search(r"\bnan\b", printed)
