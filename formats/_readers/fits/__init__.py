"""Reading FITS. `units` lists the extensions; the tables are read by `rows`, with their `heap`."""
