"""One module for each thing that a codec must get right."""
