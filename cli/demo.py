"""todpack demo"""

from ._options import Bits, Lossless, MaxNoise, Plain, codec_settings


def demo(
    bits: Bits = None, plain: Plain = False, max_noise: MaxNoise = None, lossless: Lossless = False
) -> None:
    """Send a simulated array through a real uplink and ground station on this machine."""
    settings = codec_settings(bits, plain, max_noise, lossless)

    from ._demo.run import run_demo

    run_demo(settings)
