"""One reader for each format that instruments record.

G3 is a sequence of frames, and has a `Recording` of its own. Every other reader only lists its
file's groups of datasets. `choose_signal` then finds the detectors among them, with the help of
`classify`, and `ArrayRecording` adds times, names and side channels. docs/adding-a-format.md walks
through a new reader.
"""
