"""Comparing HDF5 files as h5py sees them."""

import h5py
import numpy as np


def _plain(value, file):
    if isinstance(value, h5py.Reference):
        return file[value].name if value else None
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return [_plain(value[name], file) for name in value.dtype.names]
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return [_plain(one, file) for one in value.ravel()]
    return value.tobytes() if isinstance(value, np.ndarray | np.generic) else repr(value)


def _storage(dataset):
    plist = dataset.id.get_create_plist()
    return {
        "type": (dataset.id.get_type().copy().encode(), dataset.id.get_type().committed()),
        "shape": (dataset.shape, dataset.maxshape),
        "layout": (
            plist.get_layout(),
            dataset.chunks,
            dataset.chunks and dataset.id.get_num_chunks(),
        ),
        "filters": [plist.get_filter(index)[:3] for index in range(plist.get_nfilters())],
        "fill": repr(dataset.fillvalue) if dataset.dtype.kind in "iuf" else None,
    }


def facts(path):
    """Every link, attribute, type, filter and value, by "path:what"."""
    found, seen = {}, {}

    def visit(node, name):
        if seen.setdefault(node.id, name) != name:
            found[f"{name}:link"] = seen[node.id]
            return
        found[f"{name}:attributes"] = [key for key in node.attrs if key != "todpack"]
        for key in node.attrs:
            kind = node.attrs.get_id(key)
            found[f"{name}@{key}"] = (kind.dtype, kind.shape, _plain(node.attrs[key], node.file))
        if isinstance(node, h5py.Dataset):
            found.update({f"{name}:{what}": fact for what, fact in _storage(node).items()})
            found[f"{name}:values"] = _plain(node[()], node.file)
        elif isinstance(node, h5py.Group):
            found[f"{name}:members"] = list(node)
            for key in node:
                if isinstance(link := node.get(key, getlink=True), h5py.HardLink):
                    visit(node[key], f"{name}/{key}".lstrip("/"))
                else:
                    found[f"{name}/{key}:link".lstrip("/")] = repr(link)

    with h5py.File(path) as file:
        visit(file["/"], "")
        found["user block"] = path.read_bytes()[: file.userblock_size]
    return found


def differences(path, other):
    before, after = facts(path), facts(other)
    return {key for key in before | after if before.get(key) != after.get(key)}
