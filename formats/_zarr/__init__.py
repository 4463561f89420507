"""todpack as a Zarr serializer. Zarr finds it by the name "todpack", through an entry point."""

from .serializer import TodpackCodec

__all__ = ["TodpackCodec"]
