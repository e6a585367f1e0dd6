"""Surveys of many Gaussian forests on three geometries, which cost little more than three forests."""

from dataclasses import replace
from functools import cache

import numpy as np
from gaussian_fields import KEYS, drawer

from qmle.inference.solve import solve
from qmle.inference.split_results import with_breakdown
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings

_drawer = cache(drawer)


def draw(count, seed=0, theta=0):
    """`count` forests on each geometry."""
    return _drawer()(np.random.default_rng(seed), count, theta)


def chosen(stacks, rule, **fields):
    """The forests whose IDs pass `rule`, with these fields."""
    return [replace(s, deltas=s.deltas[rule(s.ids)], ids=s.ids[rule(s.ids)], **fields) for s in stacks]


def estimate(stacks, **keys):
    settings = parse_settings(KEYS | keys)
    return with_breakdown(solve(accumulate(stacks, settings), settings))
