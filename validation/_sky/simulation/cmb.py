"""The CMB of the Planck 2015 cosmology: its spectra, and a realisation of them."""

import contextlib
import hashlib
import os
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ....codec import InputError
from ....formats.internal import atomic_output
from ..._measures import Floats
from ..sphere.patch import Indices, Map, Patch
from ..sphere.sht import synthesise
from ..workers import Workers
from .noise import complex_normal

# The fit to TT, lowP and lensing, which gives the paper's Ωm = 0.308.
PLANCK_2015 = {
    "H0": 67.8,
    "ombh2": 0.02226,
    "omch2": 0.1186,
    "ns": 0.968,
    "tau": 0.066,
    "As": 2.139e-9,
}
_MS_PER_JOB = 128


def cmb_spectra(lmax: int) -> Floats:
    """Lensed TT, EE, BB and TE, as (4, lmax + 1) values of C_ℓ in µK²."""
    key = hashlib.sha256(repr((PLANCK_2015, version("camb"))).encode()).hexdigest()[:12]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    path = folder / "todpack" / f"cmb-{lmax}-{key}.npz"
    # A damaged cache fails the zip file's checksum. On any error, run CAMB again.
    with contextlib.suppress(Exception), path.open("rb") as file:
        return np.asarray(np.load(file)["spectra"].reshape(4, lmax + 1))
    spectra = _run_camb(lmax)
    with contextlib.suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_output(path, force=True) as temporary:
            np.savez(temporary, spectra=spectra)
    return spectra


def _run_camb(lmax: int) -> Floats:
    import camb

    parameters = camb.set_params(**PLANCK_2015, lmax=lmax, lens_potential_accuracy=1)
    results = camb.get_results(parameters)
    return np.asarray(results.get_lensed_scalar_cls(lmax, CMB_unit="muK", raw_cl=True).T)


def realise(patch: Patch, spectra: Floats, workers: Workers, rng: np.random.Generator) -> Map:
    """The patch's I, Q and U in one full-sky realisation, made a few m at a time."""
    tt, ee, bb, te = spectra
    e_per_t = np.divide(te, tt, out=np.zeros_like(te), where=tt > 0)
    scales = np.sqrt(np.maximum([tt, ee - e_per_t * te, bb], 0) / 2).astype(np.float32)

    def work(ms: Indices, rng: np.random.Generator) -> Map:
        alm = np.zeros((3, len(ms), len(tt)), np.complex64)
        used = alm[..., ms[0] :]
        used[:] = complex_normal(rng, used.size).reshape(used.shape)
        used *= scales[:, None, ms[0] :]
        used[1] += e_per_t[ms[0] :].astype(np.float32) * used[0]
        if ms[0] == 0:
            alm[:, 0] = alm[:, 0].real * np.sqrt(2)
        return synthesise(patch, alm, ms)

    sky = np.zeros((3, *patch.shape), np.float32)
    jobs = np.array_split(np.arange(len(tt)), -(-len(tt) // _MS_PER_JOB))
    for _, part in workers.map(work, jobs, rng):
        sky += part
    return sky
