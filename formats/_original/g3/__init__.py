"""G3 files, frame by frame: `take_apart` makes a `records` stream, and `put_together` reads it."""
