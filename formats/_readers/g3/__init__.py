"""G3 files. `process` opens one, and `recording` reads each frame's `objects` as a `scan`."""
