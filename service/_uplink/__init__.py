"""The daemon at the telescope: it journals, compresses and sends."""
