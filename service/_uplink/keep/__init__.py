"""The exact copy at the telescope, and the answers that are made from it."""
