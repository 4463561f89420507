"""The docs' commands and scripts, run as they are written."""

import re
import shlex
import subprocess
import sys

from . import ROOT
from .files import ok

_PAGE = (ROOT / "docs" / "originals.md").read_text()


def run_line(line):
    """One line of a shell block, which must succeed."""
    if line.startswith("todpack "):
        ok(*shlex.split(line)[1:])
    else:
        subprocess.run(re.sub("^python", shlex.quote(sys.executable), line), shell=True, check=True)


def follow(*headings):
    """Run the code under these headings of originals.md. Returns the names that it made."""
    names = {}
    for heading in headings:
        [section] = re.findall(rf"^#+ {heading}\n(.*?)^#+ ", _PAGE, re.DOTALL | re.MULTILINE)
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", section, re.DOTALL):
            if language == "python":
                exec(code, names)
            else:
                for line in code.splitlines():
                    run_line(line)
    return names
