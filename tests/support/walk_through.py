"""The walk-throughs of docs/originals.md, run as they are written."""

import re
import shlex
import subprocess

from . import ROOT
from .files import ok

_PAGE = (ROOT / "docs" / "originals.md").read_text()


def follow(*headings):
    """Run the code under each heading, in the working folder. Returns the names that it made."""
    names = {}
    for heading in headings:
        [section] = re.findall(rf"^#+ {heading}\n(.*?)^#+ ", _PAGE, re.DOTALL | re.MULTILINE)
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", section, re.DOTALL):
            if language == "python":
                exec(code, names)
                continue
            for words in map(shlex.split, code.splitlines()):
                ok(*words[1:]) if words[0] == "todpack" else subprocess.run(words, check=True)
    return names
