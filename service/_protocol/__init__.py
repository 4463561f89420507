"""The ingest, link and publish protocols, as messages and state machines without I/O.

Each `*_messages` module opens with an account of its protocol, and `_uplink/pickup.py` with that
of file drop.
"""
