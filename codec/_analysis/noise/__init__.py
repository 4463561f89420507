"""How much noise each track has, which decides how much may be added."""
