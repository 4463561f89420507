"""The status page that the metrics address serves: one file, without scripts or samples."""
