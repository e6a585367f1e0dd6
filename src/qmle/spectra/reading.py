"""Stream the forests of one file, whatever its layout."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from qmle.errors import QmleError
from qmle.files.text import bare_name, content_lines, printable, printable_refusals, read_bytes, read_text
from qmle.forest import Forest
from qmle.quasar_index import POSITION_CARDS
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.binning import KBins
from qmle.settings.selection import Cuts
from qmle.spectra import reader_findings
from qmle.spectra.columns import has_wavelength_name, holds_spectrum, known_names
from qmle.spectra.conversion import to_forest
from qmle.spectra.file_lists import split_selection
from qmle.spectra.finding import HEAD_BYTES, FileKind, kind_of, why_unknown
from qmle.spectra.fits_layouts import read_fits
from qmle.spectra.lyspeq_binary import read_lyspeq_binary
from qmle.spectra.sdss import as_quasar_spectrum, read_spec_file
from qmle.spectra.stored_spectrum import SpectrumLoader, StoredSpectrum, loader_of, split_by_id
from qmle.tables.keywords import KEYWORDS
from qmle.tables.table import NumericColumns, Table
from qmle.tables.table_units import stated_wavelength_unit
from qmle.tables.text_table import is_ecsv, parse_table

# The sections that can change what `read_forests` yields or counts.
_READ_SECTIONS = ("input", "z_bins", "resolution", "masks", "splits", "cross_exposure", "as_lyspeq")
# Reading needs no k bands. The default ones, with many z bins or splits, would exceed the limits on size
# when a job parses the settings again. A single band never does.
_ONE_K_BAND = KBins(edges=(0.0, 1.0))


def read_forests(
    path: Path, settings: Settings, tally: Tally, positions: Collection[int] | None = None
) -> Iterator[Forest]:
    """The forests of one file, with their pixels as the file orders them, and masked pixels included.

    A truncated file raises `QmleError` before it yields any forest.

    `positions` chooses forests by their place in the file, from 0. Where each forest has a table of its own,
    the others are not read at all. Findings about the whole file are then left out of `tally`.
    """
    for spectrum in read_stored_spectra(path, settings, tally, positions):
        yield to_forest(spectrum, settings, tally)


def reading_settings(settings: Settings) -> Settings:
    """Settings that read every file as these do, but keep nothing that only the estimate needs.

    An index depends on these alone, so it stays valid when any other setting changes.
    """
    kept = {name: getattr(settings, name) for name in _READ_SECTIONS}
    # Of the cuts, only this one acts in reading. The others may be large, and a survey's variants vary them.
    kept["cuts"] = Cuts(rest_frame=settings.cuts.rest_frame)
    kept["fisher_sample"] = None if settings.fisher_sample is None else 1.0
    kept["k_bins"] = _ONE_K_BAND
    return Settings().model_copy(update=kept)


def read_stored_spectra(
    path: Path, settings: Settings, tally: Tally, positions: Collection[int] | None = None
) -> Iterator[StoredSpectrum]:
    """The spectra of one file as they are stored. The arguments are those of `read_forests`."""
    with printable_refusals():
        if positions is None:
            loaders = _loaders(Path(path), settings, tally)
        else:
            loaders = _chosen(_loaders(Path(path), settings, Tally()), frozenset(positions))
        for load in loaders:
            spectrum = load()
            source = printable(spectrum.source)
            yield spectrum if source == spectrum.source else replace(spectrum, source=source)


def _counting_empty_files(loaders: Iterator[SpectrumLoader], tally: Tally) -> Iterator[SpectrumLoader]:
    """Pass the loaders on, and count the file as empty if there is none."""
    empty = True
    for load in loaders:
        empty = False
        yield load
    if empty:
        tally.add(reader_findings.EMPTY_FILES)


def _chosen(loaders: Iterator[SpectrumLoader], positions: frozenset[int]) -> Iterator[SpectrumLoader]:
    """The loaders at these positions. The file is not read beyond the last of them."""
    up_to_last = islice(loaders, max(positions, default=-1) + 1)
    return (load for position, load in enumerate(up_to_last) if position in positions)


def _loaders(path: Path, settings: Settings, tally: Tally) -> Iterator[SpectrumLoader]:
    """A loader for each spectrum in a file. An SDSS file that is skipped, such as a star's, gives none."""
    file, hdus = split_selection(path)
    head = read_bytes(file, HEAD_BYTES)
    keys = KEYWORDS.union(settings.cards_needed, POSITION_CARDS if settings.input.catalogue else ())
    wants_coadd = hdus is None or set(hdus) == {1}
    if wants_coadd and (stored := read_spec_file(file, head, keys, tally)):
        spectrum = as_quasar_spectrum(stored, settings, tally)
        return iter([] if spectrum is None else [loader_of(spectrum)])
    return _counting_empty_files(_loaders_by_kind(path, head, keys, settings, tally), tally)


def _loaders_by_kind(
    path: Path, head: bytes, keys: frozenset[str], settings: Settings, tally: Tally
) -> Iterator[SpectrumLoader]:
    """A loader for each spectrum in the file that begins with `head`, from the reader for its kind."""
    file, hdus = split_selection(path)
    kind = kind_of(head)
    if kind is FileKind.FITS:
        return read_fits(file, head, hdus, settings.input.columns, keys, tally)
    if kind is FileKind.UNKNOWN:
        raise QmleError(f"{file}: {why_unknown(head)}")
    if hdus is not None:
        raise QmleError(f"{path}: only a FITS file has HDUs to select")
    if kind is FileKind.FILE_LIST:
        raise QmleError(f"{file}: this is a list of files, where a file of spectra is needed")
    if kind is FileKind.LYSPEQ_BINARY:
        return iter([loader_of(read_lyspeq_binary(read_bytes(file), file))])
    return map(loader_of, _read_text_table(file, settings, keys))


def _read_text_table(path: Path, settings: Settings, keys: frozenset[str]) -> Iterator[StoredSpectrum]:
    """The spectra in a text table. A spectrum's header without rows gives none, and prose is refused."""
    text = read_text(path)
    table = parse_table(text, path, known_names(settings.input.columns))
    if table.lines:
        layout = "ECSV table" if is_ecsv(text) else "text table"
        spectrum = StoredSpectrum(
            source=str(path),
            layout=layout,
            columns=NumericColumns(table),
            units={**table.units, **_wavelength_units(table)},
            keywords=table.keywords,
            file_name=bare_name(path),
        )
        yield from split_by_id(spectrum, table.cells, keys)
    elif len(content_lines(text)) > 1 or not holds_spectrum(tuple(table.cells), settings.input.columns):
        raise QmleError(
            f"{path}: this text has no rows of wavelength, flux or delta, and error; leave it out"
        )


def _wavelength_units(table: Table) -> dict[str, str]:
    """The unit of each column that may hold the wavelengths, which a remark may state too."""
    names = [name for name in table.cells if has_wavelength_name({name}) or name == "1"]
    return {name: stated_wavelength_unit(table, name) for name in names}
