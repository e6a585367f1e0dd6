"""Every table and mask shows in the summary what it did, and one that did nothing warns."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from spectrum_files import table, write_fits

import qmle
from qmle.cli.main import main
from qmle.report.summary import summary
from qmle.results.accumulation import Origin, total_of, write_accumulation

WAVELENGTH = 4000 + 0.8 * np.arange(300)
KEYS = {
    "k_bins": {"edges": [0.002, 0.008, 0.014, 0.02]},
    "z_bins": {"first": 2.4, "width": 0.4, "count": 1},
    "fiducial": {"model": "none"},
}
ONE_DLA = "TARGETID Z_DLA NHI\n1001 2.38 20.6\n"


@pytest.fixture(autouse=True)
def deltas(tmp_path, monkeypatch):
    """Six files, of the quasars 1000 to 1005 at z = 2.7, RA = 20 to 25 and DEC = −10."""
    monkeypatch.chdir(tmp_path)
    Path("deltas").mkdir()
    rng = np.random.default_rng(0)
    for n in range(6):
        columns = {"LAMBDA": WAVELENGTH, "DELTA": rng.normal(0, 0.2, 300), "IVAR": np.full(300, 25.0)}
        cards = {"TARGETID": 1000 + n, "Z": 2.7, "MEANRESO": 50.0, "RA": 20.0 + n, "DEC": -10.0}
        write_fits(Path(f"deltas/delta-{n}.fits"), table(columns, **cards))


def text(content, name="table.txt"):
    Path(name).write_text(content, encoding="utf-8")
    return name


def estimate(spectra="deltas", **keys):
    return qmle.estimate(spectra, KEYS | keys)


def line_of(result, key):
    (line,) = [line for line in summary(result).splitlines() if line.startswith(f"  {key}: ")]
    return line.removeprefix(f"  {key}: ")


def codes(result):
    return [record.code for record in result.warning_records]


def catalogue(header, ending):
    return text(f"name {header}\n" + "".join(f"{1000 + n} {ending}\n" for n in range(1, 9)), "quasars.txt")


def test_a_run_without_such_inputs_has_no_such_lines():
    result = estimate()
    assert "Inputs:" not in summary(result)
    assert codes(result) == []


def test_an_interval_counts_once_however_many_files_it_meets():
    masks = {"observed": [[4049.9, 4057.9], [5570, 5586]], "rest_frame": [[1100, 1101], [1300, 1310]]}
    result = estimate(masks=masks)
    in_rest_frame = np.count_nonzero((WAVELENGTH >= 1100 * 3.7) & (WAVELENGTH <= 1101 * 3.7))
    assert line_of(result, "masks.observed") == "2 intervals read, 1 met a forest, 60 pixels masked"
    assert line_of(result, "masks.rest_frame") == (
        f"2 intervals read, 1 met a forest, {6 * in_rest_frame} pixels masked"
    )
    assert codes(result) == []


def test_the_lines_are_the_same_after_the_result_is_stored():
    keys = {"masks": {"absorbers": text(ONE_DLA)}, "input": {"catalogue": catalogue("R", 1500)}}
    result = estimate(**keys)
    qmle.write_result(result, "power.fits")
    assert summary(qmle.read_result("power.fits")) == summary(result)


def test_sky_lines_outside_the_forests_are_ordinary():
    result = estimate(masks={"observed": [[5570, 5586]]})
    assert line_of(result, "masks.observed") == "1 interval read, 0 met a forest, 0 pixels masked"
    assert codes(result) == []


@pytest.mark.parametrize(
    ("masks", "code"),
    [
        ({"observed": [[1060, 1066], [4050, 4060]]}, "wrong_frame"),
        ({"rest_frame": [[4050, 4060]]}, "wrong_frame"),
        ({"observed": "# 4050 4060\n"}, "empty_table"),
        ({"absorbers": "TARGETID Z_DLA NHI\n"}, "empty_table"),
        ({"absorbers": "TARGETID Z_DLA NHI\n7 2.38 20.6\n"}, "no_absorber_masked"),
        ({"absorbers": "TARGETID Z_DLA NHI\n1001 1.9 20.6\n"}, "absorbers_outside_forests"),
        ({"absorbers": "TARGETID Z NHI\n1001 2.7 20.6\n1002 2.7 21\n"}, "absorbers_at_quasar"),
        ({"absorbers": "TARGETID RA DEC Z_DLA NHI\n1001 80 5 2.38 20.6\n"}, "misplaced_absorbers"),
    ],
)
def test_a_mask_that_cannot_be_meant_warns(masks, code):
    masks = {key: text(value) if isinstance(value, str) else value for key, value in masks.items()}
    assert codes(estimate(masks=masks)) == [code]


def test_a_larger_surveys_absorbers_are_ordinary():
    result = estimate(masks={"absorbers": text(ONE_DLA + "1002 1.9 20.6\n7 2.4 21\n")})
    assert line_of(result, "masks.absorbers").startswith(
        "3 absorbers read, 2 of these quasars, 1 met a forest"
    )
    assert codes(result) == []


@pytest.mark.parametrize(
    "content",
    [
        ONE_DLA + "1001 2.383 20.5\n",
        "TARGETID Z Z_DLA_RSD NHI\n1001 2.7 2.38 20.6\n",
        "QSO,RA,Dec,zabs,logN\n[HB89] 0121-103,21.0003,-10.0002,2.38,20.6\n",
        "RAJ2000|DEJ2000|zabs|logNHI\n01 24 00.1|-10 00 03|2.38|20.6\n",
        'name,z_dlas,nhi_dlas\n1001,"2.38,","20.6,"\n',
        {
            "THING_ID": [1001, -1],
            "Z": [2.7, 3],
            "Z_DLA": [[2.38, -1], [-1, -1]],
            "NHI_DLA": [[20.6, -1], [-1, -1]],
        },
        {
            "MOCKID": [1001],
            "Z_QSO_RSD": [2.7],
            "Z_DLA_NO_RSD": [2.3],
            "Z_DLA_RSD": [2.38],
            "N_HI_DLA": [20.6],
        },
    ],
    ids=["two finders", "quasar's z", "position", "sexagesimal", "trailing comma", "DR16Q", "LyaCoLoRe"],
)
def test_every_list_of_one_absorber_gives_one_result(content):
    if isinstance(content, dict):
        Table(content).write("list.fits")
    found = estimate(masks={"absorbers": "list.fits" if isinstance(content, dict) else text(content)})
    expected = estimate(masks={"absorbers": text(ONE_DLA)})
    np.testing.assert_allclose(found.power, expected.power, rtol=1e-6)
    assert not np.allclose(found.power, estimate().power, rtol=1e-3)
    assert codes(found) == []


def test_two_real_absorbers_of_one_quasar_are_both_masked():
    result = estimate(masks={"absorbers": text(ONE_DLA + "1001 2.40 20.6\n")})
    assert "taken to be the same" not in summary(result)
    assert "2 met a forest" in line_of(result, "masks.absorbers")


def test_a_catalogue_gives_its_positions_to_forests_that_have_none():
    forests = qmle.read_spectra("deltas")
    masks = {"absorbers": text("RA DEC Z_DLA NHI\n21.0003 -10.0002 2.38 20.6\n", "dlas.txt")}
    assert codes(estimate(forests, masks=masks)) == ["no_absorber_masked"]
    found = estimate(forests, masks=masks, input={"catalogue": text("TARGETID RA DEC\n1001 21 -10\n")})
    np.testing.assert_allclose(found.power, estimate(masks={"absorbers": text(ONE_DLA)}).power, rtol=1e-6)
    assert codes(found) == []


@pytest.mark.parametrize("as_objects", [False, True])
def test_a_catalogue_shows_what_it_gave(as_objects):
    spectra = qmle.read_spectra("deltas") if as_objects else "deltas"
    result = estimate(spectra, input={"catalogue": catalogue("R", 1500), "catalogue_first": True})
    assert line_of(result, "input.catalogue") == (
        "8 rows read, 5 met a forest, 0 forests took a redshift, 5 a resolution, and 0 another value"
    )
    sigma = 299792.458 / 1500 / np.sqrt(8 * np.log(2))
    first, *listed = qmle.read_spectra("deltas")
    expected = estimate([first, *(replace(forest, resolution_sigma=sigma) for forest in listed)])
    np.testing.assert_allclose(result.power, expected.power, rtol=1e-5)
    assert codes(result) == []


@pytest.mark.parametrize("as_objects", [False, True])
@pytest.mark.parametrize(
    ("content", "keys", "code"),
    [
        ("name R\nJ0001 1500\n", {}, "no_quasar_in_catalogue"),
        ("name R\n", {}, "no_quasar_in_catalogue"),
        ("name R\n1001 1500\n", {"input": {}}, "catalogue_unused"),
        ("name power\n1001 1500\n", {}, "catalogue_unused"),
        ("name R\n1001 1500\n", {"resolution": {"source": "fixed", "sigma": 50}}, "catalogue_unused"),
    ],
)
def test_a_catalogue_that_changes_nothing_warns(as_objects, content, keys, code):
    spectra = qmle.read_spectra("deltas") if as_objects else "deltas"
    options = keys.get("input", {"catalogue_first": True}) | {"catalogue": text(content)}
    assert codes(estimate(spectra, **keys | {"input": options})) == [code]


def test_forests_that_were_read_with_the_catalogue_do_not_warn_of_it():
    keys = {"input": {"catalogue": catalogue("R", 1500), "catalogue_first": True}}
    assert codes(estimate(qmle.read_spectra("deltas", KEYS | keys), **keys)) == []


def test_two_columns_that_could_be_the_resolution_must_agree():
    with pytest.raises(qmle.QmleError, match="line 2: the columns R and FWHM disagree"):
        estimate(input={"catalogue": catalogue("R FWHM", "1500 20")})
    result = estimate(input={"catalogue": catalogue("R FWHM", "1500 200"), "catalogue_first": True})
    assert "5 a resolution" in line_of(result, "input.catalogue")


def test_a_mean_flux_cannot_apply_to_forests_made_by_hand():
    forests = [replace(forest, source="") for forest in qmle.read_spectra("deltas")]
    result = estimate(forests, input={"mean_flux": 0.8})
    assert line_of(result, "input.mean_flux").startswith("not applied")
    assert codes(result) == ["mean_flux_unused"]


def test_ids_and_a_correction_show_what_they_did():
    correction = {"table": text("k value\n0.001 0.5\n0.1 0.5\n")}
    result = estimate(cuts={"exclude_ids": [1001, 7]}, systematics={"correction": correction})
    assert line_of(result, "cuts.exclude_ids") == "2 IDs read, 1 met a forest, 1 forest left out"
    assert line_of(result, "systematics.correction") == "2 rows read, 3 bins changed"
    of_zeros = estimate(systematics={"correction": {"table": text("k value\n0.001 0\n0.1 0\n")}})
    assert any("correction is zero in every bin" in warning for warning in of_zeros.warnings)


def test_inspect_warns_before_any_estimate(capsys):
    text("name R\nJ01 1500\n", "quasars.txt")
    text("masks: {observed: [[1060, 1066]]}\ninput: {catalogue: quasars.txt}\n", "s.yaml")
    main(["inspect", "deltas", "--config", "s.yaml"])
    printed = capsys.readouterr().out
    assert "masks.observed has 1 interval that no forest can meet" in printed
    assert "No forest is of a quasar in input.catalogue" in printed


def test_a_long_list_of_absorbers_is_a_digest_in_accumulation_files(tmp_path):
    rows = [[1000 + n, 2.38, 20.6] for n in range(5000)]
    result = estimate(masks={"absorbers": rows})
    assert len(result.settings.masks.absorbers.z) == 5000
    write_accumulation(
        tmp_path / "0.npz", result.sums, result.settings, Origin(batch=0, spectra="", weights="")
    )
    assert len(np.load(tmp_path / "0.npz")["header"]) < 50_000
    assert total_of([tmp_path / "0.npz"], result.settings, "").forests == 6
    rows[-1][1] = 2.39
    with pytest.raises(qmle.QmleError, match=r"other settings \(masks\)"):
        total_of([tmp_path / "0.npz"], estimate(masks={"absorbers": rows}).settings, "")
