"""Telling what a path holds from its content."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zstandard

from ...codec import FormatError, InputError
from ...codec.internal import MAGIC

G3_SIGNATURE = b"\x01\x01\x00\x00\x00"  # The little-endian marker, then version 1.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"SIMPLE  =": "FITS",
    b"CDF\x01": "netCDF 3",
    b"CDF\x02": "netCDF 3",
    b"CDF\x05": "netCDF 3",
    _HDF5: "HDF5",
    G3_SIGNATURE: "G3",
    MAGIC: "tpk",
}
# Formats that may hold a recording and are not read, each with its remedy.
_CONVERT = "save its arrays as HDF5 or .npz"
_FOREIGN = {
    b"\x0e\x03\x13\x01": ("an HDF4 file", "convert it with h4toh5"),
    b"MATLAB 5.0": ("a MATLAB file older than version 7.3", "save it with -v7.3"),
    b"PAR1": ("a Parquet file", _CONVERT),
    b"ARROW1": ("an Arrow file", _CONVERT),
    b"#ASDF ": ("an ASDF file", _CONVERT),
    b"\xcd\xf3\x00\x01": ("a NASA CDF file", _CONVERT),
    b"root\x00": ("a ROOT file", _CONVERT),
    b"TDSm": ("a TDMS file", _CONVERT),
    b"SR\x00\x04": ("an IDL save file", _CONVERT),
    b"SR\x00\x06": ("an IDL save file", _CONVERT),
    b"\x80\x04\x95": ("a Python pickle", _CONVERT),
    b"\x80\x05\x95": ("a Python pickle", _CONVERT),
    b"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", "unpack it first"),
    b"\x04\x22\x4d\x18": ("an LZ4 file", "unpack it with unlz4 first"),
    b"\x1f\x9d": ("a .Z file", "unpack it with uncompress first"),
}
_GZIP = b"\x1f\x8b"
# The name of each packing, the command that undoes it, and how to look inside.
_PACKINGS: dict[bytes, tuple[str, str, Callable[..., Any]]] = {
    _GZIP: ("gzip", "gunzip", gzip.open),
    b"BZh": ("bzip2", "bunzip2", bz2.open),
    b"\xfd7zXZ\x00": ("xz", "unxz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", "unzstd", zstandard.open),
}
_HEAD_BYTES = 4096 + len(_HDF5)
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")

# A file in a folder with one of these is taken for a recording even if it is damaged, so that it
# is reported. Outputs' names drop them.
SUFFIXES = (
    *(".npy", ".npz", ".fits", ".fit", ".fits.gz", ".h5", ".hdf5", ".g3", ".g3.gz", ".tpk"),
    *(".nc", ".zarr", ".zarr.zip"),
)
# These are reported too, but stay in outputs' names.
_RARER_SUFFIXES = (".fts", ".fz", ".hdf", ".hd5", ".he5", ".h4", ".hdf4", ".nc3", ".nc4", ".cdf")
_FOREIGN_SUFFIXES = (".mat", ".parquet", ".tar")
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zip")


class UnknownFormatError(FormatError):
    """Nothing in the content suggests a recording."""


def named_like_recording(name: str) -> bool:
    stem, suffix = os.path.splitext(name.lower())  # noqa: PTH122
    unpacked = stem if suffix in _PACKED_SUFFIXES else stem + suffix
    return unpacked.endswith(SUFFIXES + _RARER_SUFFIXES + _FOREIGN_SUFFIXES)


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def folder_format(folder: str | Path) -> str | None:
    """The format of a folder that is one recording."""
    if os.path.isfile(f"{folder}/format"):  # noqa: PTH113
        return "dirfile"
    # By its name too, so that a store which has lost its metadata is reported.
    if str(folder).lower().endswith(".zarr") or any(
        os.path.lexists(f"{folder}/{name}") for name in ZARR_METADATA
    ):
        return "Zarr"
    return None


def detect(path: Path) -> str:
    """The name of the format: a value of `_SIGNATURES`, "dirfile", "Zarr" or "archive"."""
    if path.is_dir():
        return folder_format(path) or "archive"
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a broken link to {path.readlink()}: restore that, or remove the link"
        )
    if not path.exists():
        raise InputError(f"{path} does not exist: check its name")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file: save the data to a file first")
    if not path.stat().st_size:
        raise UnknownFormatError(f"{path} is empty (0 bytes): fetch or write it again")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for start, packing in _PACKINGS.items():
        if head.startswith(start):
            return _packed_format(path, *packing)
    kind = _format_of(path, head) or ("HDF5" if _has_user_block(path) else None)
    if kind is None:
        raise _unknown(path, f"it starts with {head[:12]!r}")
    return _zip_format(path) if kind == "npz" else kind


def _format_of(path: Path, head: bytes) -> str | None:
    foreign = next((found for start, found in _FOREIGN.items() if head.startswith(start)), None)
    # Its first member starts at byte 512, where it would pass for HDF5 after a user block.
    if head[257:263] in (b"ustar\0", b"ustar "):
        foreign = "a tar archive", "unpack it first"
    elif kind := next((k for start, k in _SIGNATURES.items() if head.startswith(start)), None):
        return kind
    if foreign:
        raise FormatError(f"{path} is {foreign[0]}, which todpack does not read: {foreign[1]}")
    return None


def _has_user_block(path: Path) -> bool:
    """HDF5 may start at any power of two from 512, as in MATLAB's files."""
    with path.open("rb") as file:
        places = (1 << power for power in range(9, path.stat().st_size.bit_length()))
        return any(os.pread(file.fileno(), len(_HDF5), place) == _HDF5 for place in places)


def _packed_format(path: Path, packing: str, command: str, opener: Callable[..., Any]) -> str:
    try:
        with opener(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        raise FormatError(
            f"{path} is a damaged or truncated {packing} file ({error}): fetch it again"
        ) from error
    kind = _format_of(path, head) or ("HDF5" if _HDF5 in head else None)
    if kind is None:
        raise _unknown(path, f"inside {packing}, it starts with {head[:12]!r}")
    if packing != "gzip" or kind not in ("FITS", "G3"):
        packed = "gzipped" if packing == "gzip" else f"{packing}-packed"
        raise InputError(f"{path} is a {packed} {kind} file: unpack it with {command} first")
    return kind


def _zip_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.rpartition("/")[2] for name in archive.namelist()]
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return "npz"  # Its reader reports the damage.
    if any(name in ZARR_METADATA for name in names):
        return "Zarr"
    if not names or any(name.endswith(".npy") for name in names):
        return "npz"
    if any(name == "format" or named_like_recording(name) for name in names):
        raise InputError(f"{path} is a zip archive of recordings: unpack it with unzip first")
    raise _unknown(path, "it is a zip archive without arrays")


def _unknown(path: Path, evidence: str) -> UnknownFormatError:
    return UnknownFormatError(
        f"{path} is damaged or in an unknown format ({evidence}): give a G3, HDF5, netCDF, FITS, "
        ".npy, .npz or .tpk file, a dirfile or a Zarr store"
    )
