"""Every layout gives the same forest, and every fault one message."""

import gzip
import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from spectrum_files import (
    COLUMNS,
    CONT,
    DELTA,
    FIXED,
    IVAR,
    PIXELS,
    RESOMAT,
    WAVELENGTH,
    assert_clean,
    forest_table,
    read,
    table,
    write_binary,
    write_fits,
    write_forests,
    write_text,
)

from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.settings import Settings, parse_settings
from qmle.spectra.finding import find_files
from qmle.spectra.reading import read_forests, reading_settings

ERROR = IVAR**-0.5
Z = WAVELENGTH / 1215.67 - 1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "delta.fits"


def test_a_pk1d_table(path):
    write_fits(path, forest_table(7, COLUMNS | {"RESOMAT": RESOMAT}), forest_table(8))
    first, second = read(path)
    assert_clean(first)
    assert (first.id, first.z_qso, first.resolution_sigma, first.blinded) == (7, 2.6, 50, False)
    assert first.source == f"{path}, HDU 1 (ID 7)"
    np.testing.assert_array_equal(first.resolution_matrix, RESOMAT)
    assert first.resolution_matrix.dtype.isnative
    assert second.resolution_matrix is None
    assert read(path, resolution="header")[0].resolution_matrix is None


@pytest.mark.parametrize(
    "columns",
    [
        {"LOGLAM": np.log10(WAVELENGTH), "DELTA": DELTA, "IVAR": IVAR, "DIFF": DELTA},
        {"lambda": WAVELENGTH, "Delta": DELTA, "ivar": IVAR},
        {name: values.astype("f4") for name, values in COLUMNS.items()},
        {"WAVE": WAVELENGTH, "DELTA": DELTA, "ERR": ERROR},
        {"wavelength_nm": WAVELENGTH / 10, "delta": DELTA, "variance": 1 / IVAR},
        {"LAMBDA": WAVELENGTH, "DELTA": DELTA, "WEIGHT": IVAR / 2, "CONT": CONT, "IVAR": IVAR},
    ],
)
def test_other_columns_give_the_same_forest(path, columns):
    assert_clean(read(write_fits(path, forest_table(1, columns)))[0], rtol=1e-7)


@pytest.mark.parametrize("name", ["a b.fits.gz", "run[2]+1.fits", "-no suffix", "!(x)*.FITS"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_names_and_compression_do_not_matter(path, name, pack):
    path.with_name(name).write_bytes(pack(write_forests(path, 1).read_bytes()))
    assert_clean(read(path.with_name(name))[0])


def test_masked_and_reversed_rows_stay_as_they_are(path):
    ivar, delta = IVAR.copy(), DELTA.copy()
    ivar[[0, 5]], delta[[0, 5]] = 0, np.nan
    (forest,) = read(
        write_fits(path, forest_table(1, {"LAMBDA": WAVELENGTH[::-1], "DELTA": delta, "IVAR": ivar}))
    )
    np.testing.assert_array_equal(
        [forest.wavelength[::-1], forest.delta, forest.ivar], [WAVELENGTH, delta, ivar]
    )


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"LOS_ID": 39633560331617317, "THING_ID": 2}, 39633560331617317),
        ({"LOS_ID": "39633560331617317_2"}, 39633560331617317),
        ({"THING_ID": 2**64 - 5}, -5),
        ({"TARGETID": "39633560331617317"}, 39633560331617317),
        ({"HIERARCH TARGETID": 0}, 0),
        ({"THING_ID": -1}, None),
        ({}, None),
    ],
)
def test_ids_keep_every_digit(path, cards, expected):
    assert read(write_fits(path, table(MEANRESO=50, **cards)))[0].id == expected


@pytest.mark.parametrize("rows", [np.random.default_rng(0).permutation(PIXELS), np.roll(range(PIXELS), 40)])
def test_rows_out_of_order_are_one_spectrum(path, rows):
    hdu = table({name: values[rows] for name, values in COLUMNS.items()}, MEANRESO=5, EXTNAME="STACK")
    np.testing.assert_array_equal(read(write_fits(path, hdu))[0].delta, DELTA[rows])


def test_blinding(path):
    blind = {"LAMBDA": WAVELENGTH, "DELTA_BLIND": DELTA, "IVAR": IVAR}
    write_fits(path, table(blind), table(BLINDING="desi_y3"), table(BLINDING="none"))
    assert [(f.blinded, f.blinding) for f in read(path)] == [(True, ""), (True, "desi_y3"), (False, "")]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"EXPID": 0, "NIGHT": 20220102, "FIBER": 0, "HIERARCH PETAL_LOC": 0}, (0, 20220102, 0, 0)),
        (
            {"EXPID": "7,7,7", "NIGHT": "20210204,20210204", "FIBER": "[12]", "PETAL": "2"},
            (7, 20210204, 12, 2),
        ),
        ({"EXPID": "[7 8],[7 8]", "NIGHT": "[5 5],[5 5]", "PETAL": "[2 3]"}, (None, 5, None, None)),
        ({"EXPID": "[0],[0]", "NIGHT": "[0],[0]", "FIBER": "[0]", "PETAL": "[2],[2]"}, (None, None, None, 2)),
        ({"EXPID": 0, "NIGHT": 0}, (0, 0, None, None)),
        ({"EXPID": "", "NIGHT": -1}, (None, None, None, None)),
    ],
)
def test_exposures_as_qsonic_and_picca_write_them(path, cards, expected):
    (forest,) = read(write_fits(path, table(**cards)))
    assert (forest.exposure, forest.night, forest.fiber, forest.petal) == expected


def test_only_picca_3d_ivar_is_that_of_the_flux(path):
    base = {"LAMBDA": WAVELENGTH, "DELTA": DELTA}
    picca_3d = table(base | {"WEIGHT": IVAR / 2, "CONT": CONT, "IVAR": IVAR / CONT**2})
    qsonic = table(base | {"IVAR": IVAR, "WEIGHT": IVAR / 2, "CONT": CONT}, TARGETID=4)
    tally = Tally()
    forests = read(write_fits(path, picca_3d, qsonic, qsonic.copy()), tally, resolution=FIXED)
    for forest in forests:
        assert_clean(forest)
    assert [forest.id for forest in forests] == [None, 4, 4]
    assert list(tally.notes.values()) == [1]


def test_ivar_beside_a_continuum_from_an_unknown_writer_needs_a_setting(path):
    write_fits(path, table(COLUMNS | {"CONT": CONT}))
    with pytest.raises(QmleError, match="ivar_of"):
        read(path, resolution=FIXED)
    assert_clean(read(path, resolution=FIXED, input={"ivar_of": "delta"})[0])
    (forest,) = read(path, resolution=FIXED, input={"ivar_of": "flux"})
    np.testing.assert_allclose(forest.ivar, IVAR * CONT**2)


def test_the_image_layout(path):
    def image(name, values):
        padded = np.array([values, np.r_[np.nan, values[1:]]])
        return fits.ImageHDU(padded, name=name)

    metadata = table({"LOS_ID": np.array([2**62 + 1, 5]), "Z": np.array([2.5, 2.6])}, EXTNAME="METADATA")
    planes = {"DELTA_BLIND": DELTA, "WEIGHT": IVAR, "CONT": CONT, "IVAR": IVAR / CONT**2}
    write_fits(path, fits.ImageHDU(WAVELENGTH, name="LAMBDA"), metadata, *map(image, planes, planes.values()))
    first, second = read(path, resolution=FIXED)
    assert_clean(first)
    assert (first.id, second.id, second.z_qso, second.blinded) == (2**62 + 1, 5, 2.6, True)
    np.testing.assert_allclose(second.ivar, np.r_[0, IVAR[1:]])


def test_a_spectrum_in_each_row(path):
    columns = {name: np.array([values, values]) for name, values in COLUMNS.items()}
    forests = read(write_fits(path, table(columns | {"TARGETID": np.array([3, 4])}, MEANRESO=5)))
    assert [forest.id for forest in forests] == [3, 4]
    assert_clean(forests[1])


def test_one_long_table_is_split_by_id(tmp_path):
    columns = {name: np.tile(values, 2) for name, values in COLUMNS.items()}
    columns |= {"targetid": np.repeat([2**62 + 3, 2**62 + 1], PIXELS), "z": np.repeat([2.5, 2.7], PIXELS)}
    for file in (write_text(tmp_path / "a.csv", columns), write_fits(tmp_path / "a.fits", table(columns))):
        forests = read(file, resolution=FIXED)
        assert [(f.id, f.z_qso) for f in forests] == [(2**62 + 3, 2.5), (2**62 + 1, 2.7)]
        assert_clean(forests[1])


def test_lyspeq_binary(tmp_path):
    (forest,) = read(write_binary(tmp_path / "a.dat"))
    assert_clean(forest)
    assert (forest.id, forest.z_qso) == (None, 2.6)
    assert forest.resolution_sigma == pytest.approx(39.7844, rel=1e-5)


def test_errors_that_mean_a_mask(tmp_path):
    tally = Tally()
    (forest,) = read(write_binary(tmp_path / "a.dat", np.r_[0, -1, np.nan, 1e10, ERROR[4:]]), tally)
    np.testing.assert_allclose(forest.ivar, np.r_[0, 0, 0, 0, IVAR[4:]])
    assert list(tally.notes.values()) == [3]


def test_ecsv_with_units_meta_and_masked_cells(tmp_path):
    spectrum = Table([WAVELENGTH / 10, np.ma.masked_equal(DELTA, 0), ERROR], names=["wave", "delta", "error"])
    spectrum["wave"].unit, spectrum.meta = "nm", {"z_qso": 2.6, "MEANRESO": 3.0, "TARGETID": 9}
    spectrum.write(tmp_path / "a.ecsv")
    (forest,) = read(tmp_path / "a.ecsv")
    np.testing.assert_allclose([forest.wavelength, forest.delta], [WAVELENGTH, np.r_[np.nan, DELTA[1:]]])
    assert (forest.z_qso, forest.resolution_sigma, forest.id) == (2.6, 3, 9)


def test_columns_by_name_and_by_number(tmp_path):
    named = write_text(tmp_path / "a.csv", {"s": ERROR, "X": WAVELENGTH / 1e4, "y": DELTA})
    options = {"columns": {"wavelength": "x", "delta": "Y", "error": "s"}, "wavelength_unit": "micron"}
    assert_clean(read(named, resolution=FIXED, input=options)[0])
    np.savetxt(bare := tmp_path / "a.txt", np.c_[WAVELENGTH, DELTA, IVAR])
    with pytest.raises(QmleError, match=r"a.txt: no header.*wavelength: 1"):
        read(bare, resolution=FIXED)
    assert_clean(read(bare, resolution=FIXED, input={"columns": {"wavelength": 1, "delta": 2, "ivar": 3}})[0])


@pytest.mark.parametrize(
    ("setting", "mean"), [(0.8, 0.8), ({"z": [2, 2.2, 3], "flux": [0.9, 0.86, 0.7]}, 1.3 - 0.2 * Z)]
)
def test_flux_with_a_given_mean(tmp_path, setting, mean):
    file = write_text(
        tmp_path / "a.csv", {"wave": WAVELENGTH, "flux": mean * (1 + DELTA), "err": mean * ERROR}
    )
    assert_clean(read(file, resolution=FIXED, input={"mean_flux": setting})[0])


def test_the_measured_mean_takes_only_pixels_that_are_used(tmp_path):
    flux, error = np.where(Z < 2.33, 0.5, 1.0), np.full(PIXELS, 0.1)
    flux[3], error[3] = 99, 0
    file = write_text(tmp_path / "a.csv", {"wave": WAVELENGTH, "flux": flux, "error": error}, "# Z = 2.5\n")
    cuts = ({"z_bins": {"first": 2.23, "count": 1}}, {"cuts": {"rest_frame": [1000, 3.33 * 1215.67 / 3.5]}})
    for cut in cuts:
        (forest,) = read(file, resolution=FIXED, input={"mean_flux": "measured"}, **cut)
        np.testing.assert_allclose([forest.delta[0], forest.delta[-1], forest.ivar[0]], [0, 1, 25])


def test_a_continuum_and_a_mask_are_applied_when_named(tmp_path):
    columns = {"wave": WAVELENGTH, "flux": CONT * (1 + DELTA), "error": CONT * ERROR, "cont": CONT}
    file = write_text(tmp_path / "a.csv", columns | {"mask": np.arange(PIXELS) == 2})
    options = {"mean_flux": 1, "columns": {"continuum": "cont", "mask": "mask"}}
    (forest,) = read(file, resolution=FIXED, input=options)
    np.testing.assert_allclose(
        [forest.delta, forest.ivar], [DELTA, IVAR * (np.arange(PIXELS) != 2)], atol=1e-14
    )


FLUX = {"wave": WAVELENGTH, "flux": 1 + DELTA, "error": ERROR}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"LAMBDA": WAVELENGTH, "DELTA": DELTA, "WEIGHT": IVAR}, {}, "no noise column IVAR.*WEIGHT"),
        ({"X": WAVELENGTH, "DELTA": DELTA, "IVAR": IVAR}, {}, "no wavelength column"),
        (COLUMNS | {"LAMBDA": WAVELENGTH / 10}, {}, "400 to .*wavelength_unit: nm"),
        (COLUMNS | {"LAMBDA": np.log10(WAVELENGTH)}, {}, "wavelength_unit: log10"),
        (COLUMNS | {"LAMBDA": WAVELENGTH / 3.6}, {}, "rest-frame"),
        ({"LOGLAM": WAVELENGTH, "DELTA": DELTA, "IVAR": IVAR}, {}, "cannot be observed"),
        (COLUMNS | {"LAMBDA": np.r_[WAVELENGTH[:60], WAVELENGTH[:60] + 0.3]}, {}, "several spectra"),
        (COLUMNS | {"FLUX": DELTA}, {}, "delta and flux could each"),
        (COLUMNS | {"MASK": np.arange(PIXELS) % 2}, {}, "good pixels or bad"),
        (COLUMNS | {"RESOMAT": RESOMAT[:, :2]}, {}, "odd number of diagonals"),
        (COLUMNS, {"mean_flux": 0.8}, "holds δ"),
        (COLUMNS, {"columns": {"error": "sigma"}}, "input.columns.error"),
        (FLUX, {}, "needs a mean flux"),
        (FLUX | {"flux": 30 + DELTA}, {"mean_flux": 0.8}, "not divided by the continuum"),
        (FLUX | {"cont": CONT}, {"mean_flux": 0.8}, "may or may not be divided"),
        (FLUX, {"mean_flux": {"z": [2.3, 3], "flux": [0.8, 0.7]}}, "covers only 2.3 to 3"),
    ],
)
def test_refusals_name_file_forest_and_cure(path, columns, options, message):
    with pytest.raises(QmleError, match=rf"delta.fits, HDU 1 \(ID 7\): .*{message}"):
        read(write_fits(path, forest_table(7, columns)), input=options)


@pytest.mark.parametrize(
    ("cards", "source"),
    [({}, "auto"), ({"MEANRESO": ""}, "header"), ({"MEANRESO": -1}, "auto"), ({}, "matrix")],
)
def test_a_forest_without_a_resolution_is_handed_on(path, cards, source):
    write_fits(path, table(TARGETID=3, **cards), forest_table(4))
    first, second = read(path, resolution=source)
    assert (first.resolution_sigma, first.resolution_matrix, second.resolution_sigma) == (None, None, 50)


def test_qsotools_matrices_that_are_blank_or_oversampled(path):
    blank = forest_table(1, COLUMNS | {"RESOMAT": 0 * RESOMAT})
    write_fits(path, blank, table(COLUMNS | {"RESOMAT": RESOMAT}, MEANRESO=50, OVERSAMP=3))
    forests = read_forests(path, Settings(), Tally())
    assert next(forests).resolution_matrix is None
    with pytest.raises(QmleError, match="oversampled"):
        next(forests)
    assert len(read(path, resolution="header")) == 2


def test_a_truncated_file_yields_nothing(path):
    long_header = forest_table(2)
    long_header.header.update({f"KEY{i}": i for i in range(50)})
    whole = write_fits(path, forest_table(1), long_header).read_bytes()
    packed, binary = gzip.compress(whole), write_binary(path).read_bytes()
    # Blocks 0 to 2 are whole HDUs. Then come two blocks of header and one of data.
    cuts = [whole[:size] for size in (0, 5, 2000, 2881, 5760, 6000, 8641, 11520, 14400, len(whole) - 1)]
    cuts += [packed[:size] for size in (5, 100, len(packed) - 100, len(packed) - 4)]
    cuts += [gzip.compress(whole[:11520]), whole[:8640] + bytes(8640), binary[:50], binary[:90], binary[:-8]]
    for content in cuts:
        path.write_bytes(content)
        with pytest.raises(QmleError, match=r"delta.fits: .*truncated"):
            next(read_forests(path, Settings(), Tally()))


def test_files_with_no_forests_are_counted(tmp_path):
    tally = Tally()
    attributes = table({"LOGLAM": WAVELENGTH, "STACK": DELTA}, EXTNAME="STACK_DELTAS")
    assert read(write_fits(tmp_path / "a.fits"), tally) == []
    assert read(write_fits(tmp_path / "b.fits", attributes), tally) == []
    assert read(write_text(tmp_path / "c.csv", {"wave": [], "delta": [], "error": []}), tally) == []
    assert tally.notes == {"files with no forests": 3}


def test_other_hdus_among_spectra_are_counted(path):
    tally = Tally()
    assert len(read(write_fits(path, table({"RA": DELTA}), forest_table()), tally)) == 1
    assert list(tally.notes.values()) == [1]


@pytest.mark.parametrize(
    "keys",
    [
        {"z_bins": {"count": 95, "width": 0.02}},
        {"z_bins": {"count": 60, "width": 0.02}, "splits": [{"by": "z_qso", "edges": [2, 2.5, 3, 3.5]}]},
    ],
    ids=["many z bins", "splits"],
)
def test_reading_settings_parse_again_where_the_default_k_bands_would_be_too_many(keys):
    """The workflow hands them to the index job as JSON."""
    with pytest.raises(QmleError, match="the limit is"):
        parse_settings(keys)
    for_reading = reading_settings(parse_settings({"k_bins": [0, 0.01, 0.02], **keys}))
    assert parse_settings(json.loads(for_reading.model_dump_json())) == for_reading


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("lyspeq", 2),
        ("picca/boss_pk1d", 54),
        ("picca/boss_pk1d_small", 3),
        ("picca/desi_minisv_pk1d", 16),
        ("picca/desi_sv_pk1d", 26),
        ("picca/blank_resolution", 144),
        ("picca/table_3d/delta-50.fits.gz", 1),
        ("picca/table_3d/delta-272.fits.gz", "no noise column"),
        ("picca/image_3d", "no noise column"),
        ("picca/boss_pk1d_fft", "FFT power spectra, not spectra"),
    ],
)
def test_public_files(shared, name, outcome):
    def count(**settings):
        return sum(len(read(file, **settings)) for file in find_files([shared / "data" / name], Tally()))

    if isinstance(outcome, int):
        assert count() == outcome
        return
    with pytest.raises(QmleError, match=outcome):
        count()


def test_public_values(shared):
    data = shared / "data"
    binary, as_fits = (read(file)[0] for file in find_files([data / "lyspeq"], Tally()))
    for name in ("wavelength", "delta", "ivar", "resolution_sigma"):
        np.testing.assert_allclose(getattr(binary, name), getattr(as_fits, name))

    # picca's MEANSNR checks the meaning of IVAR: δ's in a Pk1D file, although its unit says flux.
    desi = read(data / "picca/desi_sv_pk1d/delta-1.fits.gz")[0]
    assert np.mean((1 + desi.delta) * np.sqrt(desi.ivar)) == pytest.approx(3.17880138966478)
    assert (desi.id, desi.resolution_matrix.shape) == (39633560331617316, (743, 11))

    rows = fits.getdata(file := data / "picca/table_3d/delta-50.fits.gz")
    np.testing.assert_allclose(read(file, resolution=FIXED)[0].ivar, rows["IVAR"] * rows["CONT"] ** 2)
