"""One reader for each format that instruments record."""
