"""The files of an archive, as the ground and an uplink that keeps a copy both write them."""
