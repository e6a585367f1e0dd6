"""Whether the p-values of splits and comparisons are uniform on healthy log-normal mocks.

Each survey is a random draw from a large pool of mocks on two geometries, whose terms are computed once.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from qmle.estimator.piece_sums import Contribution, contribution_of
from qmle.estimator.stopwatch import Stopwatch
from qmle.forest import ForestStack
from qmle.inference.comparison import compare_powers
from qmle.inference.solve import solve
from qmle.inference.split_results import with_breakdown
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.preparation.intake import stack_equal_geometries
from qmle.preparation.prepare import prepare_stack
from qmle.records.differences import Difference
from qmle.records.tally import Tally
from qmle.result import Result
from qmle.run.totals import BreakdownTotals, Totals
from qmle.settings import Settings, parse_settings
from qmle.units import Array

KEYS = {
    "k_bins": {"start": 0.0005, "linear_count": 10, "linear_width": 0.001, "log_count": 6, "log_width": 0.08},
    "z_bins": {"first": 2.2, "width": 0.2, "count": 3},
    "fiducial": "lognormal",
}
SPLITS = ["random", {"by": "random", "groups": 10, "seed": 1, "name": "tenths"}]
MOCKS = {"count": 20_000, "z_qso_min": 2.6, "z_qso_max": 2.9, "redshift_step": 0.3}
NOISES = (0.7, 0.1)
"""The noise in a pixel. Where that is low, the forest is far from Gaussian."""


@dataclass(frozen=True, eq=False)
class Pool:
    """Mocks of one geometry."""

    stack: ForestStack
    terms: Contribution

    @classmethod
    def of(cls, stack: ForestStack, settings: Settings) -> "Pool":
        [[piece]] = prepare_stack(stack, settings, Tally())
        return cls(stack, contribution_of(piece, settings, None, Stopwatch())[0])


def estimate(pools: list[Pool], chosen: Array, settings: Settings) -> Result:
    totals, breakdown = Totals(settings), BreakdownTotals(settings)
    for pool in pools:
        rows = np.isin(pool.stack.ids, chosen)
        assert pool.terms.sums.each_d is not None
        each_d = pool.terms.sums.each_d[rows].astype(float)
        chunks = [replace(pool.terms, sums=replace(pool.terms.sums, d=each_d.sum(axis=0), each_d=each_d))]
        if rows.any():
            totals.add(pool.stack.ids[rows], chunks, np.ones(rows.sum()))
            breakdown.add(pool.stack.ids[rows], chunks, [pool.stack], np.ones(rows.sum()))
    return with_breakdown(solve(replace(totals.sums(Tally()), breakdown=breakdown.sums()), settings))


def with_more_noise(stack: ForestStack, rng: np.random.Generator) -> ForestStack:
    noise = 0.5 * rng.normal(size=stack.deltas.shape) / np.sqrt(stack.ivar)
    return replace(stack, deltas=stack.deltas + noise, ivar=stack.ivar / 1.25)


def differences(pools: list[Pool], noisier: list[Pool], chosen: Array) -> Iterator[tuple[str, Difference]]:
    whole = estimate(pools, chosen, parse_settings(KEYS | {"splits": SPLITS}))
    halves, tenths = whole.splits
    yield "a half and the other", halves.groups[0].difference
    yield from (("a tenth and the rest", group.difference) for group in tenths.groups)
    settings = parse_settings(KEYS)
    yield (
        "four fifths and the whole",
        compare_powers(estimate(pools, chosen[len(chosen) // 5 :], settings), whole).difference,
    )
    yield "the same with more noise", compare_powers(estimate(noisier, chosen, settings), whole).difference


def row(tests: list[Difference]) -> str:
    p = np.array([test.p_value for test in tests])
    fits = np.array([offset.p_value for test in tests for offset in test.offsets.values()])
    cells = [str(len(p)), f"{np.mean([test.chi2 / test.bins for test in tests]):.2f}"]
    cells += [f"{np.mean(p < level):.1%}" for level in (0.5, 0.05, 0.01, 0.001)]
    cells += [f"{stats.kstest(p, 'uniform').pvalue:.2g}", f"{np.mean(fits < 0.05):.1%}"]
    return " | ".join([*cells, f"{min(test.overall_p_value for test in tests):.1g}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=150)
    parser.add_argument("--quasars", type=int, nargs="+", default=[300, 2000])
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    settings = parse_settings(KEYS)
    print("| noise | quasars | compared | tests | χ² a bin | p < 0.5 | 0.05 | 0.01 | 0.001 |", end=" ")
    print("KS test | fits' p < 0.05 | least overall p |")
    for noise in NOISES:
        survey = parse_survey(MOCKS | {"noise": noise})
        stacks = list(stack_equal_geometries(s for block in blocks(survey) for s in generate(survey, block)))
        pools = [Pool.of(stack, settings) for stack in stacks]
        noisier = [Pool.of(with_more_noise(stack, rng), settings) for stack in stacks]
        ids = np.concatenate([stack.ids for stack in stacks])
        for count in args.quasars:
            found = defaultdict(list)
            for _ in range(args.surveys):
                for kind, difference in differences(pools, noisier, rng.choice(ids, count, replace=False)):
                    if difference.bins:
                        found[kind].append(difference)
            for kind, tests in found.items():
                print(f"| {noise} | {count} | {kind} | {row(tests)} |", flush=True)


if __name__ == "__main__":
    main()
