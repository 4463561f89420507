"""Evidence of what compression costs: simulations, measures, replay, maps and spectra."""
