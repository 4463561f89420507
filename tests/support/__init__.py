"""What the tests share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
RECORDINGS = Path(os.environ.get("TODPACK_RECORDINGS", ROOT / "build" / "recordings"))
TODPACK = [sys.executable, "-m", "todpack.cli"]


def recording(name):
    """The path of a real recording. They are not in the repository, so the test may skip."""
    path = RECORDINGS / name
    if not path.exists():
        absent = f"{name} is" if RECORDINGS.is_dir() else "the real recordings are"
        pytest.skip(
            f"{absent} not in {RECORDINGS}: set TODPACK_RECORDINGS to the recordings' folder "
            "(see Recordings in docs/codec.md)"
        )
    return path


def todpack(*arguments, timeout=180, **options):
    """Run the command as a user would."""
    command = [*TODPACK, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in result.stderr, result.stderr
    return result
