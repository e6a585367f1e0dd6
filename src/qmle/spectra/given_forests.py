"""What the settings under `input` do to `Forest` objects, which a caller gives in place of files."""

from collections.abc import Sequence
from dataclasses import replace

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.records import findings
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.spectra import reader_findings
from qmle.spectra.quasar_facts import identify_quasar, quasar_cards, quasar_redshift, quasar_resolution
from qmle.spectra.stored_spectrum import FOREST_LAYOUT, StoredSpectrum


def with_input_settings(forests: Sequence[Forest], settings: Settings, tally: Tally) -> Sequence[Forest]:
    """The forests with what `input.catalogue` says of them. Settings for flux are counted as unused."""
    if settings.input.mean_flux is not None:
        tally.add(findings.GIVEN_AS_DELTA, len(forests))
        # A forest that has a source was probably read with these settings, which applied the mean flux.
        tally.add(reader_findings.MEAN_FLUX_UNUSED, sum(not forest.source for forest in forests))
    if settings.input.continuum is not None:
        tally.add(findings.GIVEN_AS_DELTA, len(forests))
        tally.add(reader_findings.CONTINUUM_UNUSED, sum(not forest.source for forest in forests))
    if settings.input.catalogue is None:
        return forests
    return [_with_catalogue(forest, settings, tally) for forest in forests]


def _with_catalogue(forest: Forest, settings: Settings, tally: Tally) -> Forest:
    """The forest's fields are put as a file's keywords, so that it is looked up just as a file would be."""
    fields = {"TARGETID": forest.id, "Z_QSO": forest.z_qso, "MEANRESO": forest.resolution_sigma}
    keywords = {**forest.cards, **{key: value for key, value in fields.items() if value is not None}}
    source = forest.source or f"forest {forest.id}"
    spectrum = StoredSpectrum(source=source, layout=FOREST_LAYOUT, columns={}, keywords=keywords)
    has_matrix = forest.resolution_matrix is not None
    needs_sigma = settings.resolution.source == "header" or (
        settings.resolution.source == "auto" and not has_matrix
    )
    try:
        quasar = identify_quasar(spectrum, settings, tally)
        if quasar.entry is None:
            return forest
        return replace(
            forest,
            id=quasar.id if forest.id is None else forest.id,
            z_qso=quasar_redshift(spectrum, quasar, settings, tally),
            resolution_sigma=quasar_resolution(spectrum, quasar, needs_sigma, settings, tally),
            cards={**forest.cards, **quasar_cards(spectrum, quasar, settings, tally)},
        )
    except QmleError as error:
        raise QmleError(f"{source}: {error}") from None
