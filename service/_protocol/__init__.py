"""The ingest, link and publish protocols, as messages and state machines without I/O."""
