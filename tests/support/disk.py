"""What a power cut leaves of a folder, given what was synced."""

import os
import shutil
from contextlib import suppress
from pathlib import Path


class Disk:
    """A file's contents last once it is synced, and its name once its folder is."""

    def __init__(self, root):
        self.root = Path(root)
        # A second name for each file keeps its inode number from being given to another.
        self._pins = self.root.with_name(f"{self.root.name}.pins")
        self._pins.mkdir()
        self._pinned = set()
        self._synced = {}
        self._dropped = {}

    def sync(self, path):
        inode = self._inode(path)
        if path.is_dir():
            self._synced[inode] = self._names(path)
            return
        content = path.read_bytes()
        start, stop = (min(end, len(content)) for end in self._dropped.get(inode, (0, 0)))
        self._synced[inode] = content[:start] + bytes(stop - start) + content[stop:]

    def fail_sync(self, path):
        """As on Linux, a later sync succeeds without these bytes, unless they are written again."""
        if not path.is_dir():
            inode, content = self._inode(path), path.read_bytes()
            self._dropped[inode] = _shared(content, self._synced.get(inode, b"")), len(content)

    def write(self, inode, offset, size):
        start, stop = self._dropped.get(inode, (0, 0))
        if offset <= start < stop:
            self._dropped[inode] = min(max(start, offset + size), stop), stop

    def forgive_failed_syncs(self):
        self._dropped.clear()

    def lose_power(self, chance=None):
        """Lose all that was not synced, or with a `random.Random` only some of it."""
        before, self._synced, self._dropped = self._synced, {}, {}
        self._restore(self.root, self._inode(self.root), before, chance)
        for pin in list(os.scandir(self._pins)):
            if pin.is_dir():
                shutil.rmtree(pin)
            elif int(pin.name) not in self._synced:
                Path(pin).unlink()
        self._pinned &= self._synced.keys()

    def _restore(self, folder, inode, before, chance):
        present = self._names(folder)
        names = present if chance and chance.random() < 0.5 else before.get(inode, {})
        for name, (child, is_folder) in present.items() - names.items():
            if is_folder:
                (folder / name).rename(self._pins / str(child))
            else:
                (folder / name).unlink()
        for name, (child, is_folder) in names.items():
            path = folder / name
            if is_folder:
                path.mkdir(exist_ok=True)
                self._restore(path, child, before, chance)
                continue
            content, written = before.get(child, b""), (self._pins / str(child)).read_bytes()
            if chance and content != written:
                content = _torn(content, written, chance)
            if content != written or present.get(name) != names[name]:
                path.unlink(missing_ok=True)
                path.write_bytes(content)
                child = self._inode(path)
            self._synced[child] = content
        self.sync(folder)

    def _names(self, folder):
        names = {}
        for entry in list(os.scandir(folder)):
            with suppress(FileNotFoundError):
                inode = entry.inode()
                known = inode in self._pinned
                names[entry.name] = inode if known else self._inode(Path(entry)), entry.is_dir()
        return names

    def _inode(self, path):
        """Negative for a folder, which has no pin, so that a file may get its number later."""
        inode = path.stat().st_ino
        if path.is_dir():
            return -inode
        if inode not in self._pinned:
            os.link(path.resolve(), self._pins / str(inode))
            self._pinned.add(inode)
        return inode


def _shared(one, other):
    """How many bytes they have in common at the start."""
    size = min(len(one), len(other))
    return next((index for index in range(size) if one[index] != other[index]), size)


def _torn(synced, written, chance):
    """None of the change, all of it, its start, or its start and then zeros."""
    part = written[: chance.randint(_shared(synced, written), len(written))]
    return chance.choice([synced, written, part, part.ljust(len(written), b"\0")])
