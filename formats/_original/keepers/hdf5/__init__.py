"""HDF5, and the formats that are stored in it. The work is in modules that need h5py."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from ...._common.extras import needs_extra
from ...._signal.beside import Member
from ..base import Assembly, Keeper, Pieces


def _take_apart(path: Path, members: Sequence[Member], resources: ExitStack) -> Pieces:
    from .take_apart import take_apart

    return take_apart(path, members, resources)


def _put_together(assembly: Assembly, output: Path) -> None:
    with needs_extra("formats", "restoring HDF5"):
        import h5py  # noqa: F401
    from .put_together import put_together

    put_together(assembly, output)


HDF5 = Keeper(_take_apart, _put_together, (".h5", ".hdf5", ".nc"))
