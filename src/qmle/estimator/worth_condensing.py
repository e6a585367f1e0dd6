"""Which pieces are worth condensing. The cost model asks too, without importing any kernel."""

from qmle.settings import Settings

_FEWEST_PIXELS = 1000
_MOST_SHARE_OF_NYQUIST = 0.55


def is_worth_condensing(pixels: float, share_of_nyquist: float, settings: Settings) -> bool:
    """Whether condensing pays for a piece whose bands end at the given share of its Nyquist frequency."""
    is_allowed = settings.accuracy == 1 and settings.fisher != "exact" and not settings.cross_exposure
    return is_allowed and pixels >= _FEWEST_PIXELS and share_of_nyquist < _MOST_SHARE_OF_NYQUIST
