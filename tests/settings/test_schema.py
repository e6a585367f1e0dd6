"""The schema: what it takes, what it refuses, and that its page lists it."""

import json
import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import yaml

from qmle.config.settings_file import load_settings
from qmle.errors import QmleError
from qmle.settings import Settings, parse_settings
from qmle.settings.section import Section

TABLE = {"model": "table", "z": [2], "k": [0.001, 0.1], "power": [[30, 2]]}


def parse(text):
    return parse_settings(yaml.safe_load(text))


def test_the_defaults_are_desi_bins():
    bins = parse_settings({}).bins
    assert bins.shape == (14, 85)
    assert bins.k_edges[[1, 60, 85]] == pytest.approx([5e-4, 0.03, 0.03 * 10**0.25])


@pytest.mark.parametrize(
    ("k_bins", "edges"),
    [
        ("{linear_count: 2, linear_width: 1e-3}", [0, 0.001, 0.002]),
        ("{linear_count: 2}", [0, 0.0005, 0.001]),
        ("{start: 0.001, log_count: 2, log_width: 1}", [0.001, 0.01, 0.1]),
        ("{linear_count: 1, linear_width: 0.01, log_count: 1, log_width: 1}", [0, 0.01, 0.1]),
        ("{log_count: 0}", 5e-4 * np.arange(61)),
        ("{edges: [0, 1e-3, 0.5]}", [0, 0.001, 0.5]),
        ("[0.1, 0.2]", [0.1, 0.2]),
    ],
)
def test_k_bins_given_in_part_add_no_other_bands(k_bins, edges):
    np.testing.assert_allclose(parse(f"k_bins: {k_bins}").bins.k_edges, edges)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("resolution: Header", "resolution: {source: header}"),
        ("fiducial: none", "fiducial: {model: none}"),
        ("marginalize: null", "marginalize: {log_wavelength_order: null}"),
        ("marginalize: off", "marginalize: {log_wavelength_order: null}"),
        ("marginalize: 0", "marginalize: {log_wavelength_order: 0}"),
        ("bootstrap: 1e3", "bootstrap: {realizations: 1000}"),
        ("cuts:", "{}"),
        ("cuts: {exclude_ids: 18446744073709551615}", "cuts: {exclude_ids: [-1]}"),
        ("marginalize: {log_wavelength_order: '2'}", "marginalize: {log_wavelength_order: 2}"),
        ("{nyquist_fraction: 'null', chunks: '3'}", "{nyquist_fraction: null, chunks: 3}"),
        ("resolution: {fold_above_nyquist: 'true'}", "resolution: {fold_above_nyquist: true}"),
        ("fiducial: {k1: '.inf'}", "fiducial: {k1: .inf}"),
        ("cuts: {rest_frame: '[1050, 1180]'}", "cuts: {rest_frame: [1050, 1180]}"),
    ],
)
def test_shorthands_and_text(short, long):
    assert parse(short) == parse(long)


def test_numpy_values():
    settings = parse_settings({"k_bins": {"edges": np.array([0.0, 0.1])}, "chunks": np.int64(2)})
    assert (settings.k_bins.edges, settings.chunks) == ((0, 0.1), 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("iteratons: 2", "unknown setting iteratons; did you mean iterations?"),
        ("z_bins: {cont: 2}", "unknown setting z_bins.cont; did you mean z_bins.count?"),
        ("min_snr: 2", "did you mean cuts.min_snr? `min_snr` belongs under `cuts:`"),
        ("cuts: {min_pixels: 20}", "`min_pixels` belongs at the top level"),
        ("marginalize: {order: 1}", "did you mean marginalize.log_wavelength_order?"),
        ("z_bins: {xyzzy: 1}", "the keys here are first, width, count"),
        ("z_bins: {width: 0,2}", "decimals with a point"),
        ("[1, 2]", "settings: must be a group of keys"),
        ("fisher: quick", "setting fisher: must be 'fast', 'exact' or 'tridiagonal', not 'quick'"),
        ("iterations: true", "setting iterations: must be a number, not true"),
        ("cuts.min_snr: 1", "write `cuts: {min_snr: ...}`"),
        ("{z_bins: {count: 2000}, k_bins: [0, 0.01]}", "z_bins.count is 2000; the limit is 500"),
        ("marginalize: true", "must be a number, not true"),
        ("nyquist_fraction: no", "setting nyquist_fraction: must be a number"),
        ("chunks: 2.5", "setting chunks: must be a whole number"),
        ("z_bins: {width: .nan}", "setting z_bins.width"),
        ("fiducial: {k1: .nan}", "setting fiducial.k1"),
        ("k_bins: {edges: [0, 0.2, 0.1]}", "must increase, but 0.1 follows 0.2"),
        ("k_bins: {edges: [0, x]}", "k_bins.edges (item 2)"),
        ("k_bins: {edges: [0.1]}", "at least 2"),
        ("k_bins: {edges: [0, 1], linear_count: 60}", "not both"),
        ("k_bins: {edges: [0, 1], start: 0.1}", "not both"),
        ("k_bins: {log_count: 5}", "cannot begin at k = 0"),
        ("k_bins: {linear_count: 0, log_count: 0}", "no band"),
        ("k_bins: {start: 1, log_count: 500, log_width: 10}", "in dex"),
        ("resolution: fixed", "exactly one of `sigma`"),
        ("resolution: {source: fixed, sigma: 1, resolving_power: 2}", "exactly one"),
        ("resolution: {sigma: 30}", "`sigma` has no effect without `source: fixed`"),
        ("resolution: {source: header, fold_above_nyquist: true}", "has no effect"),
        ("fiducial:", "fiducial: none"),
        ("fiducial: {model: none, A: 1}", "`A` has no effect"),
        ("fiducial: table", "needs `file`"),
        ("fiducial: {z: [2], k: [0.1], power: [[1]]}", "`k` needs at least 2"),
        ("fiducial: {z: [2, 3], k: [0.1, 0.2], power: [[1, 2]]}", "`power` needs 2 rows"),
        ("fisher_threshold: 0.1", "without `fisher: tridiagonal`"),
        ("{fisher: exact, accuracy: 2}", "`accuracy` has no effect"),
        ("marginalize: {log_wavelength_order: null, variance: 9}", "`variance` has no effect"),
        ("cuts: {rest_frame: [1180, 1050]}", "low below high"),
        ("cuts: {exclude_ids: [3.9633560331617316e+16]}", "lost digits"),
        ("input: {mean_flux: 80}", "setting input.mean_flux: the mean flux is a share"),
        ("input: {mean_flux: {z: [2, 3], flux: [1]}}", "same length"),
        ("input: {columns: {ivar: WEIGHT}}", "cannot serve as the noise"),
        ("input: {columns: {flux: 2}}", "needs `mean_flux`"),
        ("z_bins: {count: 1e12}", "the limit is 8000"),
        ("k_bins: {linear_count: 1e12}", "k_bins.linear_count: must be less than or equal to 8000"),
        ("{z_bins: {count: 90}, window_subdivisions: 4}", "window_subdivisions makes"),
        ("bootstrap: 1e9", "bootstrap.realizations"),
    ],
)
def test_a_fault_gets_one_line_that_names_the_key(text, message):
    with pytest.raises(QmleError, match=re.escape(message)) as error:
        parse(text)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "mapping",
    [
        {},
        {"fiducial": {"k1": np.inf}, "marginalize": None, "k_bins": {"linear_count": 3}},
        {"fiducial": TABLE, "k_bins": {"edges": [0, 1]}, "cuts": {"exclude_ids": [2**62 + 1]}},
        {"input": {"mean_flux": {"z": [2, 3], "flux": [0.9, 0.7]}, "columns": {"flux": 2, "error": "e"}}},
        {
            "fiducial": "none",
            "resolution": {"source": "fixed", "sigma": 0},
            "input": {"mean_flux": "measured"},
        },
    ],
)
def test_a_dump_reads_back(mapping):
    settings = parse_settings(mapping)
    assert Settings.model_validate_json(settings.model_dump_json()) == settings
    assert parse_settings(settings.model_dump()) == settings
    assert hash(parse_settings(settings)) == hash(settings)


def test_the_manual_gives_every_key_with_its_default():
    """The page is generated. This reads it back without the generator, and so checks that too."""
    page = (Path(__file__).parents[2] / "docs/reference/settings.md").read_text(encoding="utf-8")
    listed = dict(re.findall(r"^\| `([\w.]+)` \| [^|]+ \| `([^`]*)` \| [^\s|]", page, re.MULTILINE))
    expected = dict(defaults(Settings))
    assert {key: yaml.safe_load(text) for key, text in listed.items() if key in expected} == expected


def test_each_shorthand_in_the_manual_means_what_it_says(tmp_path):
    page = (Path(__file__).parents[2] / "docs/reference/settings-files.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+: [^`]*)` \| `([^`]*)` \|$", page, re.MULTILINE)
    assert len(rows) > 10
    (tmp_path / "power.txt").write_text("z k P\n2 0.001 30\n2 0.1 2\n3 0.001 60\n3 0.1 4\n")
    for row in rows:
        short, in_full = (load_settings(yaml.safe_load(text), tmp_path) for text in row)
        assert short == in_full, row


def defaults(section, prefix=""):
    """Each key with its default. A section that is off by default is a key too."""
    for name, field in section.model_fields.items():
        value = field.get_default(call_default_factory=True)
        if not isinstance(value, Section):
            yield prefix + name, None if field.is_required() else json.loads(json.dumps(value))
        # The keys of a list's items, and of tables and terms, are left to test_reference_pages.py.
        if isinstance(value, Section) or (value is None and not prefix):
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Section):
                    yield from defaults(kind, f"{prefix}{name}.")


def test_numpy_scalars_are_numbers():
    plain = {"bootstrap": 50, "marginalize": 2, "chunks": 2, "resolution": {"fold_above_nyquist": True}}
    of_numpy = {"bootstrap": np.int64(50), "marginalize": np.int32(2), "chunks": np.array(2)}
    of_numpy["resolution"] = {"fold_above_nyquist": np.True_}
    assert parse_settings(of_numpy) == parse_settings(plain)


def test_an_infinite_setting_is_strict_json():
    settings = parse_settings({"fiducial": {"k1": np.inf}})
    assert parse_settings(json.loads(settings.model_dump_json(), parse_constant=pytest.fail)) == settings
