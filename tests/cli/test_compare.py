"""Splits, comparisons and the budget from the command line."""

from dataclasses import replace

import numpy as np
import pytest
import small_survey
from astropy.table import Table

import qmle
from qmle.cli.main import main
from qmle.inference.smoothing import smooth_power
from qmle.mocks.delta_files import write_picca

SYSTEMATICS = {"noise_scale": 0.02, "dla_completeness": {"variant": "no_mask", "share": 0.15}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds `result`, from forests with a card whose values could pass for mathematics."""
    folder = tmp_path_factory.mktemp("compare")
    forests = [
        replace(f, cards={"PROGRAM": "$dark_$" if f.id % 2 else "bright"}) for f in small_survey.forests(60)
    ]
    write_picca(folder / "delta.fits", forests)
    keys = small_survey.KEYS | {"splits": ["program", "seeing"], "systematics": SYSTEMATICS}
    config = small_survey.write_yaml(folder / "settings.yaml", keys)
    assert (
        run(
            "estimate", folder / "delta.fits", "--config", config, "--output", folder / "result", "--cores", 1
        )
        == 0
    )
    return folder


def run(*words):
    return main([str(word) for word in words])


def test_an_estimate_leaves_its_splits(folder):
    result, table = qmle.read_result(folder / "result"), Table.read(folder / "result/splits.ecsv")
    group = result.splits[0].groups[0]
    assert (group.label, group.forests) == ("PROGRAM = $dark_$", 30)
    rows = table[table["GROUP"] == group.label]
    np.testing.assert_array_equal(rows["DIFFERENCE"], group.difference.values[np.isfinite(group.power)])
    assert table.meta["tests"][0]["p_value"] == group.difference.p_value
    assert (
        f"Split by PROGRAM: p = {result.splits[0].p_value:.2g}" in (folder / "result/summary.txt").read_text()
    )
    assert (folder / "result/splits.png").exists()


def test_a_side_band_brings_its_own_splits(folder):
    sideband = small_survey.estimate(seed=1, splits="random")
    both = qmle.subtract_sideband(qmle.read_result(folder / "result"), sideband)
    assert [split.name for split in both.splits] == ["PROGRAM", "SEEING", "random (side band)"]


def test_compare_writes_its_table_and_plot(folder, tmp_path, capsys):
    other = small_survey.estimate(seed=1)
    qmle.write_result(other, tmp_path / "other.fits")
    assert (
        run(
            "compare", folder / "result", tmp_path / "other.fits", "--output", tmp_path, "--k-range", 0.003, 1
        )
        == 0
    )
    table = Table.read(tmp_path / "comparison.ecsv")
    expected = (qmle.read_result(folder / "result").power - other.power)[other.k > 0.003]
    np.testing.assert_allclose(table["DIFFERENCE"], expected[np.isfinite(expected)])
    assert f"chi2 = {table.meta['chi2']:.1f} for {table['USED'].sum()} bins" in capsys.readouterr().out
    assert (tmp_path / "comparison.png").exists()


@pytest.mark.parametrize("name", ["power.ecsv", "p1d_qmle_desi.fits", "lyspeq/*detailed.txt"])
def test_every_table_that_an_estimate_writes_agrees_with_it(folder, name):
    found = qmle.compare(folder / "result", next((folder / "result").glob(name)))
    assert found.difference.bins > 5
    assert found.difference.chi2 < 1e-9
    assert any("INDEPENDENT" in note for note in found.notes)


@pytest.mark.slow
def test_budget_fills_in_a_variants_term(folder, tmp_path, capsys):
    result = qmle.read_result(folder / "result")
    qmle.write_result(replace(result, theta=result.theta + smooth_power(result)), tmp_path / "variant.fits")
    assert (
        run(
            "budget", folder / "result", "--variant", f"no_mask={tmp_path}/variant.fits", "--output", tmp_path
        )
        == 0
    )
    done = qmle.read_result(tmp_path)
    found = done.systematics.terms["E_DLA_COMPLETENESS"].values
    np.testing.assert_allclose(
        found, np.where(np.isnan(done.power), np.nan, 0.15 * smooth_power(result)), rtol=1e-3
    )
    assert "needs the variant" in " ".join(result.warnings)
    assert "needs the variant" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "result", "absent.txt"], "absent.txt: no such file"),
        (["compare", "result", "delta.fits"], "not a qmle result"),
        (["budget", "result", "--variant", "no_mask", "--output", "new"], "write NAME=FOLDER"),
        (["budget", "result", "--variant", "no_mask=result", "--output", "result"], "would overwrite"),
    ],
)
def test_a_mistake_gets_one_line(folder, monkeypatch, capsys, words, message):
    monkeypatch.chdir(folder)
    assert run(*words) == 1
    assert message in capsys.readouterr().err
