"""The noise floor of a stretch of data: the lowest level that an analysis can reach in it.

This judges the codec, so it shares none of the encoder's estimators. The steps, a module each:

1. `whiten` unwraps phases and flattens each spectrum, so that a mask or a weight leaks nothing.
2. `profile` finds where the noise changes in time, and the transients that are not noise.
3. `spectra` measures each broad band between its lines.
4. `shared` takes out the noise that detectors have in common.
5. `measure` picks the quietest bands, with and without the profile, and keeps the lower floor.
"""

from .measure import stretch_floors, stretch_length
from .whiten import BLOCK, in_blocks

__all__ = ["BLOCK", "in_blocks", "stretch_floors", "stretch_length"]
