"""From a piece of a forest to its terms in the sums d, b, t and F (paper, equations 4 to 7).

Begin with `contribution_of` in `piece_sums.py`. It inverts C (`inverse_covariance.py`), and then takes one of
two ways. `textbook.py` writes the equations out as the paper does, so read that first. `fast.py` gives the
same sums without forming any Q: d, b and t through `weighted.py` and `bands.py`, and F through `frame.py` and
`fisher.py`. Before that, `condensing.py` takes a piece with very fine pixels down to fewer. The
cross-exposure estimator begins in `pair_sums.py`.

docs/explanation/fast-algorithm.md derives the fast way.
docs/explanation/method.md names the function for each equation of the paper.
"""
