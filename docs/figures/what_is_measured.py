"""Draw what_is_measured.png beside this file: a mock spectrum, its δ, and the power of many such spectra."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import qmle

QUASARS = 300
FOREST_ANGSTROM = (1050, 1180)
SIDE_BAND_ANGSTROM = (1268, 1380)
COLOUR_BY_REDSHIFT = {2.4: "#1F63C6", 3.0: "#E0561B"}
# Without absorbers, metals, stars or wrong redshifts, the spectra hold the forest's power alone.
MOCKS = {
    "kind": "sdss",
    "count": QUASARS,
    "z_qso_min": 2.5,
    "z_qso_max": 3.6,
    "noise": 0.08,
    "dlas": None,
    "metals": None,
    "star_fraction": 0,
    "bad_redshift_fraction": 0,
    "repeat_fraction": 0,
}
SETTINGS = {
    "k_bins": np.geomspace(0.001, 0.022, 10).tolist(),
    "z_bins": {"first": 2.1, "width": 0.3, "count": 5},
    "input": {"continuum": "fitted"},
    "cuts": {"rest_frame": FOREST_ANGSTROM},
    "noise_smoothing_pixels": 20,
    "bootstrap": 20000,
}


def main() -> None:
    figure = Figure(figsize=(8, 6.4), layout="constrained")
    flux_axes, delta_axes, power_axes = figure.subplots(3, height_ratios=(1.1, 0.8, 1.4))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "config.yaml").write_text(yaml.safe_dump(MOCKS))
        command = ["qmle", "mock", "--config", "config.yaml", "--output", "mocks", "--cores", "1"]
        subprocess.run(command, cwd=folder, check=True)
        spectra = folder / "mocks/spectra"
        result = qmle.estimate(spectra, SETTINGS)
        file = min(spectra.iterdir())
        # The result's settings hold the continuum's template, which was fitted to the whole sample.
        (forest,) = qmle.read_spectra(file, result.settings)
        draw_spectrum(flux_axes, file, forest.z_qso)
        draw_delta(delta_axes, forest)
        draw_power(power_axes, result, folder / "mocks/truth/power.txt")
    path = Path(__file__).with_suffix(".png")
    figure.savefig(path, dpi=110)
    # A palette makes the file a third of the size.
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def draw_spectrum(axes: Axes, file: Path, z_qso: float) -> None:
    table = fits.getdata(file, 1)
    wavelength = 10 ** table["LOGLAM"]
    rest = wavelength / (1 + z_qso)
    shown = (rest > 1035) & (rest < 1420) & (table["IVAR"] > 0) & (table["AND_MASK"] == 0)
    axes.plot(wavelength[shown], table["FLUX"][shown], color="0.2", lw=0.5, label="flux")
    # In these mocks, the column MODEL is the true continuum.
    axes.plot(wavelength[shown], table["MODEL"][shown], color="#A3123A", lw=1.2, label="continuum")
    for name, limits in {"forest": FOREST_ANGSTROM, "side band": SIDE_BAND_ANGSTROM}.items():
        observed = np.multiply(limits, 1 + z_qso)
        axes.axvspan(*observed, color="0.9", zorder=0)
        axes.text(observed.mean(), 0.94, name, ha="center", va="top", transform=axes.get_xaxis_transform())
    axes.set_title(f"1. The spectrum of a quasar at z = {z_qso:.1f}", loc="left")
    axes.set(xlabel="observed wavelength [Å]", ylabel="flux", xmargin=0, ylim=(0, None), yticks=[0])
    axes.legend(loc="center", bbox_to_anchor=(0.76, 0.62), ncols=2, frameon=False)


def draw_delta(axes: Axes, forest: qmle.Forest) -> None:
    used = forest.ivar > 0
    axes.axhline(0, color="0.6", lw=0.8)
    axes.plot(forest.wavelength[used], forest.delta[used], color="0.2", lw=0.7)
    axes.set_title("2. The fluctuations δ in its forest", loc="left")
    axes.set(xlabel="observed wavelength [Å]", ylabel="δ", xmargin=0)


def draw_power(axes: Axes, result: qmle.Result, truth_file: Path) -> None:
    true_z, true_k, true_power = np.loadtxt(truth_file, usecols=(0, 1, 2), unpack=True)
    edges = result.bins.k_edges
    for z, colour in COLOUR_BY_REDSHIFT.items():
        curve = np.isclose(true_z, z) & (true_k > edges[0]) & (true_k < edges[-1])
        axes.plot(true_k[curve], true_power[curve], color=colour, lw=1, label=f"true, z = {z}")
        row = np.isclose(result.z, z)
        points = result.k[row], result.power[row], result.best_error[row]
        axes.errorbar(*points, fmt="o", ms=4, color=colour, label=f"measured, z = {z}")
    axes.set_title(f"3. The power of {result.forests} such forests", loc="left")
    axes.set(xscale="log", xlabel="k [s/km]", ylabel="P [km/s]", ylim=(0, None))
    axes.legend(ncols=2, frameon=False)


if __name__ == "__main__":
    main()
