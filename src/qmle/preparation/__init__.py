"""From forests as they were read to the pieces that the estimator takes: checks, masks, cuts and chunks.

Begin with `prepare.py`, or with `paired_pieces.py` for the cross-exposure estimator.
"""
