"""The groups that forests open in splits without edges."""

import numpy as np

from qmle.forest import ForestStack
from qmle.preparation.split_groups import groups_by_value
from qmle.settings import parse_settings


def stack(**fields):
    return ForestStack(
        wavelength=np.ones(1), deltas=np.ones((1, 1)), ivar=np.ones(1), ids=np.ones(1), **fields
    )


def test_only_splits_without_edges_make_a_group_of_each_value():
    splits = [
        "petal",
        {"by": "survey", "name": "phase"},
        {"by": "night", "edges": [5]},
        "snr",
        "z_qso",
        "random",
    ]
    forests = stack(petal=3, night=7, z_qso=3.0, cards={"SURVEY": "main"})
    assert groups_by_value(forests, parse_settings({"splits": splits})) == {("petal", 3), ("phase", "main")}


def test_a_missing_value_opens_no_group():
    settings = parse_settings({"splits": ["petal", "seeing"]})
    assert groups_by_value(stack(cards={"SEEING": np.nan}), settings) == set()
