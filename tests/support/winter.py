"""A quota's controller with a simulated array, spool and satellite."""

import math
from types import SimpleNamespace

import numpy as np

from todpack.service._uplink.quota.controller import QuotaController

DAY, STEP = 86_400, 120
STEPS = DAY // STEP
QUOTA, SPOOL = 80e9, 1e12
SAMPLES = 14_000 * 152.6  # a second


def cost(noise, excess):
    """Bits a sample. Its slope is not quite the one that the controller assumes."""
    return 3.0 + excess - 0.47 * math.log2(noise / 0.01)


def simulate(days, load=None, excess=None, fixed=None, link=None, ceiling=0.1, spool=SPOOL):
    """Each keyword is a function of the day, as a float.

    load: in arrays of 14,000 detectors. excess: bits a sample. fixed, link: bytes a second.
    """
    controller, backlog, rows = QuotaController(QUOTA, DAY, ceiling), 0.0, []
    for step in range(int(days * STEPS)):
        day = step / STEPS
        controller.advance(STEP, int(backlog), int(max(0, spool - backlog)))
        samples, noise = (load(day) if load else 1) * SAMPLES * STEP, controller.noise
        shared = samples * cost(noise, excess(day) if excess else 0) / 8
        others = STEP * (fixed(day) if fixed else 0)
        controller.take(samples)
        controller.pack_shared(shared, samples, samples, noise)
        controller.pack_fixed(others)
        backlog += shared + others
        sent = max(
            0, min(backlog, STEP * (link(day) if link else 1e8), controller.allowance(False))
        )
        controller.send(sent, False)
        backlog -= sent
        rows.append((day, sent, backlog, noise, controller.fits))
    day, sent, backlog, noise, fits = np.array(rows).T
    volume = np.convolve(sent, np.ones(STEPS))[: len(sent)]
    return SimpleNamespace(day=day, volume=volume, backlog=backlog, noise=noise, fits=fits > 0)


def passes(day):
    """50 Mbit/s for six hours, four minutes earlier each day."""
    return 50e6 / 8 * ((day * (1 + 4 / 1440)) % 1 < 0.25)


OUTAGES = ((50, 57), (150, 160))
WAFERS = {100: 1.1, 200: 1.2}  # from this day on, the load


def winter(days=270, outages=OUTAGES, seed=0):
    """Passes, outages, weather, a daily fridge cycle, weekly calibrations and added wafers."""
    knots = np.arange(0, days + 4, 3)
    weather = 0.12 * np.random.default_rng(seed).gamma(1.5, 0.7, len(knots))

    def load(day):
        wafers = max([1.0, *(size for since, size in WAFERS.items() if day >= since)])
        return 1.08 * wafers * (day % 1 < 22 / 24)

    return simulate(
        days,
        load=load,
        excess=lambda day: float(np.interp(day, knots, weather)),
        # Housekeeping, and half an hour of a lossless calibration each week.
        fixed=lambda day: 2e4 + SAMPLES * 14 / 8 * (3.5 <= day % 7 < 3.5 + 1 / 48),
        link=lambda day: passes(day) * all(not a <= day < b for a, b in outages),
    )
