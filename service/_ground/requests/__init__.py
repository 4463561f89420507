"""The ground's side of requests. `_protocol/requests.py` says how they travel."""
