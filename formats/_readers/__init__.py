"""One reader for each format that instruments record.

G3 is a sequence of frames, and has a `Recording` of its own. Every other reader only lists its
file's groups of datasets, which `_signal` interprets. docs/adding-a-format.md walks through a new
reader.
"""
