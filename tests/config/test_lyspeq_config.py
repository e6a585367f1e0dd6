"""lyspeq's config files."""

import struct

import numpy as np
import pytest
from spectrum_files import DELTA, read, write_binary, write_forests

import qmle
from qmle.config.settings_file import read_config, read_settings
from qmle.errors import QmleError

BASE = """% Bins
NumberOfLinearBins 2
LinearKBinWidth    5E-3
FirstRedshiftBinCenter 2.2
RedshiftBinWidth\t0.2
NumberOfRedshiftBins 3
FiducialAmplitude 0.06
"""


@pytest.fixture
def convert(tmp_path):
    def convert(*lines, base=BASE):
        (tmp_path / "run.txt").write_text(base + "\n".join(lines))
        return read_config(tmp_path / "run.txt")

    return convert


def test_absent_keys_take_lyspeq_defaults_not_ours(convert):
    settings, files, _ = convert()
    assert settings.bins.k_edges.tolist() == [0, 0.005, 0.01]
    np.testing.assert_allclose(settings.bins.z_centres, [2.2, 2.4, 2.6])
    fiducial = settings.fiducial
    assert (fiducial.A, fiducial.n, fiducial.B, fiducial.k1) == (0.06, 0, 0, np.inf)
    assert (settings.resolution.source, settings.marginalize.log_wavelength_order) == ("header", 1)
    assert (settings.bootstrap.realizations, settings.cuts.min_snr, files) == (20000, 0, [])


def test_keys_that_carry_over(convert):
    settings, _, _ = convert(
        *("NumberOfLog10Bins 1", "Log10KBinWidth 1", "LastKEdge 0.5", "FiducialLorentzianLambda 400"),
        *(
            "FiducialSlope -2.6",
            "FiducialCurvature -0.1",
            "FiducialRedshiftPower 3",
            "FiducialRedshiftCurvature .2",
        ),
        *("UseResoMatrix 1", "ContinuumLogLambdaMargOrder 2  # quadratic", "DynamicChunkNumber 2"),
        *(
            "SmoothNoiseWeights 20",
            "MinimumSnrCut 0.3",
            "NumberOfBoots 0",
            "NumberOfIterations 4",
            "SmoothLnkLnP 0",
        ),
    )
    np.testing.assert_allclose(settings.bins.k_edges, [0, 0.005, 0.01, 0.1, 0.5])
    fiducial = settings.fiducial
    assert (fiducial.n, fiducial.alpha, fiducial.B, fiducial.beta, fiducial.k1) == (-2.6, -0.1, 3, 0.2, 0.05)
    assert (settings.resolution.source, settings.resolution.fold_above_nyquist) == ("matrix", True)
    assert (settings.marginalize.log_wavelength_order, settings.chunks, settings.iterations) == (2, 2, 4)
    assert (settings.noise_smoothing_pixels, settings.cuts.min_snr, settings.smoothing) == (20, 0.3, "linear")
    assert convert("TurnOffBaseline 1")[0].fiducial.model == "none"


@pytest.mark.parametrize(("linear", "order"), [(-1, None), (0, 0)])
def test_the_constant_comes_from_either_polynomial(convert, linear, order):
    settings, _, _ = convert("ContinuumLogLambdaMargOrder -1", f"ContinuumLambdaMargOrder {linear}")
    assert settings.marginalize.log_wavelength_order == order


@pytest.mark.parametrize(
    "line",
    [
        *("OversampleRmat 3", "ResoMatDeconvolutionM 1", "RedshiftBinningMethod 0", "RedshiftGrowthOn 1"),
        *("PrecomputedFisher fisher.txt", "ContinuumMargAmp 100"),
    ],
)
def test_an_unsupported_key_is_named(convert, line):
    assert any(n.startswith(line.split()[0]) and "not supported" in n for n in convert(line)[2])


def test_features_that_are_off_need_no_notice(convert, tmp_path):
    off = ("OversampleRmat -1", "MaximumForestLength 100", "PrecomputedFisher ", "NumberVPoints 9")
    remains, unused = convert(*off)[2]
    assert "outliers" in remains
    assert unused.endswith("NumberVPoints")
    with pytest.warns(UserWarning, match="outliers|NumberVPoints"):
        read_settings(tmp_path / "run.txt")


def test_a_config_without_any_fiducial_converts_with_a_notice(convert):
    bare = BASE.replace("FiducialAmplitude 0.06", "")
    settings, _, notices = convert(base=bare)
    assert settings.fiducial.model == "none"
    assert "no FiducialAmplitude" in notices[0]
    with pytest.raises(QmleError, match="FiducialAmplitude must be given"):
        convert("FiducialSlope -2.5", base=bare)


def test_polynomials_in_both_variables(convert):
    settings, _, _ = convert("ContinuumLogLambdaMargOrder 3", "ContinuumLambdaMargOrder 1")
    assert (settings.marginalize.log_wavelength_order, settings.marginalize.wavelength_order) == (3, 1)


def test_lyspeq_own_ways_are_turned_on(convert):
    ways = convert("SmoothNoiseWeights 20", "MaximumForestLength 25400.0")[0].as_lyspeq
    assert (ways.outliers, ways.noise, ways.header_snr) == (True, "smoothed", True)
    assert (ways.max_forest_length, ways.max_pixel_spacing) == (25400, 150)
    assert convert("SmoothNoiseWeights 0")[0].as_lyspeq.noise == "mean"
    assert convert()[0].as_lyspeq.noise is None


def test_a_config_of_the_cross_exposure_program(convert):
    assert convert()[0].cross_exposure is None
    pairs = convert("DifferentPetal 1")[0].cross_exposure
    assert (pairs.differ_in, pairs.min_overlap) == (("night", "petal"), 0.6)
    pairs = convert("DifferentNight 0", "DifferentFiber 1", "MinXWaveOverlapRatio 0.3")[0].cross_exposure
    assert (pairs.differ_in, pairs.min_overlap) == (("fiber",), 0.3)


@pytest.mark.parametrize("value", ["200000", "200000 as in DR1", "200000 ; many", "200000#many", "200000."])
def test_only_the_first_word_of_a_value_counts(convert, value):
    bins = ("NumberOfLinearBins 85", "LinearKBinWidth 5e-4", "NumberOfRedshiftBins 14")
    assert convert(*bins, f"NumberOfBoots {value}")[0].bootstrap.realizations == 200_000


def test_a_number_in_groups_is_read_as_lyspeq_reads_it_with_a_notice(convert):
    settings, _, notices = convert("NumberOfBoots 200 000")
    assert settings.bootstrap.realizations == 200
    assert any("first word" in notice for notice in notices)


@pytest.mark.parametrize("value", ["ids.txt bad quasars", "my ids.txt", '"my ids.txt" bad quasars'])
def test_a_file_name_ends_with_its_first_word_unless_it_exists_whole(convert, tmp_path, value):
    for name in ("ids.txt", "my ids.txt"):
        (tmp_path / name).write_text("5\n")
    assert convert(f"Targetids2Ignore {value}")[0].cuts.exclude_ids == (5,)


def test_the_working_folder_as_input_folder_from_elsewhere(convert, tmp_path):
    write_forests(tmp_path / "a.fits", 1)
    (tmp_path / "list.txt").write_text("1\na.fits\n")
    assert convert("FileNameList list.txt", "FileInputDir .")[1] == [tmp_path / "a.fits"]


def test_the_file_list_and_ids(convert, tmp_path):
    (tmp_path / "deltas").mkdir()
    write_forests(tmp_path / "deltas" / "a.fits", 1, 2, 3)
    (tmp_path / "list.txt").write_text("2\na.fits[1]\na.fits[3]\n")
    (tmp_path / "ids.txt").write_text("5\n6\n")
    settings, files, _ = convert(
        "FileNameList list.txt", "FileInputDir ./deltas/", "Targetids2Ignore ids.txt"
    )
    assert files == [tmp_path / "deltas" / "a.fits[1,3]"]
    assert settings.cuts.exclude_ids == (5, 6)
    _, files, notices = convert("FileNameList elsewhere.txt")
    assert files == []
    assert any("elsewhere.txt" in notice for notice in notices)


def test_flux_in_lyspeq_spectra(convert, tmp_path):
    (tmp_path / "mean.dat").write_bytes(struct.pack("<i4d", 2, 2, 3, 0.5, 0.5))
    assert convert("MeanFluxFile mean.dat")[0].input.mean_flux is None
    assert convert("InputIsDeltaFlux 0", "UseChunksMeanFlux 1")[0].input.mean_flux == "measured"
    settings, _, _ = convert("InputIsDeltaFlux 0", "MeanFluxFile mean.dat")
    (forest,) = read(write_binary(tmp_path / "a.dat"), **settings.model_dump())
    np.testing.assert_allclose(forest.delta, DELTA / 0.5 - 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("NumberOfLog10Bin 3", "line 8: unknown key NumberOfLog10Bin; did you mean NumberOfLog10Bins"),
        ("NumberOfLog10Bins 3", "Log10KBinWidth must be given"),
        ("K0 0,001", "K0 must be a number"),
        ("FiducialLorentzianLambda -1", "cannot be negative"),
    ],
)
def test_faults(convert, line, message):
    with pytest.raises(QmleError, match=f"run.txt.*{message}"):
        convert(line)


def test_desi_config_gives_the_sums_of_lyspeq_on_real_forests(convert, shared):
    """The numbers are those of lyspeq 6.1.0, summed over z. Its own z kernel moves them by under 1%."""
    bins = {
        "NumberOfLinearBins": 60,
        "LinearKBinWidth": 5e-4,
        "NumberOfLog10Bins": 25,
        "Log10KBinWidth": 0.01,
    }
    bins |= {"FirstRedshiftBinCenter": 2.0, "NumberOfRedshiftBins": 14}
    fiducial = {"Amplitude": 0.0763089, "Slope": -2.52054, "Curvature": -0.127968, "RedshiftPower": 3.67469}
    fiducial |= {"RedshiftCurvature": 0.285951, "LorentzianLambda": 733.473}
    settings, _, _ = convert(
        *(f"{key} {value}" for key, value in bins.items()),
        *(f"Fiducial{key} {value}" for key, value in fiducial.items()),
        *("UseResoMatrix 1", "DynamicChunkNumber 2", "SmoothNoiseWeights 20"),
        *("ContinuumLogLambdaMargOrder 2", "NumberOfBoots 0"),
    )
    sums = qmle.estimate(shared / "data/picca/desi_sv_pk1d", settings).sums
    d, b = (values.reshape(14, 85).sum(axis=0)[[2, 10, 30, 50]] for values in (sums.d, sums.b))
    np.testing.assert_allclose(d, [1.8427, 3.1482, 4.465, 3.4716], rtol=0.01)
    np.testing.assert_allclose(b, [0.68593, 1.023, 1.5575, 1.3268], rtol=0.01)
