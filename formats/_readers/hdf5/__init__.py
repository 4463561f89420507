"""Reading HDF5, and what netCDF-4, TOAST, sotodlib, litebird_sim, NeXus and MATLAB store in it."""

import errno
from contextlib import ExitStack
from pathlib import Path

from ....codec import InputError
from ..._common.datasets import Group
from ..._common.extras import needs_extra
from .watch import try_first


def list_hdf5(path: Path, resources: ExitStack) -> list[Group]:
    with needs_extra("formats", "reading HDF5"):
        import h5py  # noqa: F401
    from .walk import Walk

    try_first(path)
    try:
        return Walk(path, resources).groups()
    except OSError as error:
        if error.errno != errno.EMFILE:
            raise
        raise InputError(f"{path} has more parts than may be open: raise `ulimit -n`") from error
