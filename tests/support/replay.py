"""Recordings to replay, and the command in this process, which spares loading the kernels."""

import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from todpack.cli import main
from todpack.validation import simulate

RATE = 152.6
_EXTRAS = (
    "astropy camb cftime dask distributed ducc0 flacarray h5py hdf5plugin jinja2 matplotlib "
    "pcodec pygetdata pysz spt3g zarr zfpy"
)
# The command as it runs when only the base dependencies are installed.
BARE_TODPACK = [
    sys.executable,
    "-c",
    f"import sys; sys.modules.update(dict.fromkeys({_EXTRAS!r}.split()));"
    "from todpack.cli import main; main()",
]


def save(path, tod=None, seed=0, **others):
    tod = simulate(20, 6000, seed=seed) if tod is None else tod
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, data=tod, **{"rate": RATE, **others})
    return path


def run(*arguments):
    out, err = StringIO(), StringIO()
    argv = patch.object(sys, "argv", ["todpack", *map(str, arguments)])
    with argv, redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as leaving:
        main()
    code = leaving.value.code
    message = code if isinstance(code, str) else ""
    return SimpleNamespace(
        code=1 if message else code, out=out.getvalue(), err=err.getvalue() + message
    )


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def replay_json(*arguments, code=0):
    result = run("replay", *arguments, "--json")
    assert result.code == code, result.err
    return strict_json(result.out)


def rows(outcome):
    """A file's or the total's rows, by codec; a lossy peer's by (codec, setting matched)."""
    return {
        (row["codec"], row["matched_to"]) if row["matched_to"] else row["codec"]: row
        for row in outcome["codecs"]
    }


def without_speeds(value):
    if isinstance(value, dict):
        return {k: without_speeds(v) for k, v in value.items() if not k.endswith("per_second")}
    return list(map(without_speeds, value)) if isinstance(value, list) else value
