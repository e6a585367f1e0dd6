"""Naming the FITS files of other pipelines that users give in place of spectra, each with its cure."""

from collections.abc import Collection, Mapping

from qmle.spectra.pypeit import is_from_pypeit

_SET_RAW = (
    "qmle makes deltas of DESI's coadd and spectra files in its workflow: set `survey.raw` "
    "(docs/how-to/desi.md)"
)
_MAKE_ONESPEC = "give the OneSpec file that `pypeit_coadd_1dspec` makes, with a continuum"


def desi_product(extensions: Collection[str]) -> str | None:
    """What a DESI file with these lower-case extension names is, and the cure. Any other gives None."""
    if "fibermap" not in extensions:
        return None
    arms = ("b", "r", "z", "brz")
    if any(f"{arm}_wavelength" in extensions and f"{arm}_flux" in extensions for arm in arms):
        return f"it is a DESI coadd or spectra file, whose flux has no continuum yet; {_SET_RAW}"
    if all(name in extensions for name in ("wavelength", "flux", "resolution")):
        return f"it is a DESI frame, which holds one exposure of one camera; {_SET_RAW}"
    if "redshifts" in extensions or "zbest" in extensions:
        return f"it is a file of DESI's redshifts, which holds no spectra; {_SET_RAW}"
    return None


def pypeit_product(extensions: Collection[str], keywords: Mapping[str, str]) -> str | None:
    """What a file of PypeIt's is that gave no spectrum, and the cure. Any other file gives None.

    `extensions` are its lower-case extension names, and `keywords` the cards of all its HDUs.
    """
    if not is_from_pypeit(keywords):
        return None
    kind = keywords.get("DMODCLS", "")
    if kind in ("SpecObjs", "SpecObj") or any(name.startswith(("spat", "obj")) for name in extensions):
        return f"it is a PypeIt spec1d file, with every object or order of one exposure; {_MAKE_ONESPEC}"
    if any(name.endswith("sciimg") for name in extensions):
        return f"it is a PypeIt spec2d file, which holds images of the detector; {_MAKE_ONESPEC}"
    described = f"a PypeIt {kind} file" if kind else "a file of PypeIt's"
    return f"it is {described}, which holds no spectrum that qmle reads; {_MAKE_ONESPEC}"
