"""From files to an index, to batches, and to their sums."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
import small_survey
from small_survey import KEYS

from qmle import Forest, QmleError
from qmle.mocks.delta_files import write_picca
from qmle.records.tally import Tally
from qmle.run import resources
from qmle.run.batches import accumulate_batch, read_batch_forests
from qmle.run.index import FOREST_ROW, FileIndex, Index, index_in_memory, read_index, update_index
from qmle.run.plan_file import read_members, read_plan
from qmle.run.planning import BatchSize, plan_run
from qmle.settings import parse_settings

PRODUCTION = parse_settings({"chunks": 2, "noise_smoothing_pixels": 20, "bootstrap": 5000})
SMALL = parse_settings(KEYS)


def desi_file(number, forests, version=0):
    """The index of a file of forests like DESI's."""
    rng = np.random.default_rng([number, version])
    rows = np.zeros(forests, FOREST_ROW)
    rows["pixels"] = rng.integers(300, 750, forests)
    rows["length"] = 55.0 * rows["pixels"]
    rows["fingerprint"]["id"] = 10**6 * number + np.arange(forests)
    rows["fingerprint"]["low"], rows["fingerprint"]["high"] = 4000, 4400
    rows["fingerprint"]["content"] = rows["content"] = rows["geometry"] = rng.integers(0, 2**62, forests)
    return FileIndex(
        name=f"delta-{number}.fits",
        identity="",
        stamp="",
        forests=rows,
        sampling_traits=np.zeros((len(rows), 0)),
        tally=Tally(),
    )


def planned(folder, files, seconds=180, cores=1, most_files=None, finished=True):
    index = Index(files=files, tally=Tally(), reader="")
    size = BatchSize(seconds=seconds, cores=cores, most_files=most_files)
    return plan_run(folder / "plan.npz", index, PRODUCTION, size, lambda _: finished)


def test_the_plan_for_a_survey_of_desis_shape(tmp_path):
    files = [desi_file(number, 450_000 // 128 + (number < 450_000 % 128)) for number in range(128)]
    (whole,) = planned(tmp_path, files, cores=128)
    assert whole.forests == 450_000
    assert 0.01 < whole.seconds / whole.forests < 0.09
    wall = whole.seconds / 128
    assert wall < 60 * resources.minutes(wall, attempt=1) < 3 * (wall + 30)
    assert 200 < resources.megabytes(whole.megabytes, 128, attempt=1) / 128 < 1000

    batches = planned(tmp_path, files, seconds=60, finished=False)
    seconds = np.array([batch.seconds for batch in batches])
    assert len(batches) == np.ceil(whole.seconds / 60)
    assert np.ptp(seconds) < 1
    members = read_members(tmp_path / "plan.npz", range(len(batches)))
    assert max(len(batch.files) for batch in members) <= 3
    places = [
        np.array([int(name[6:-5]) for name in batch.files])[batch.forests["file"]] * 10**6
        + batch.forests["place"]
        for batch in members
    ]
    every = np.concatenate([file.forests["fingerprint"]["id"] for file in files])
    np.testing.assert_array_equal(np.concatenate(places), every)


def test_on_one_machine_every_forest_is_in_one_of_many_equal_batches(tmp_path):
    files = [desi_file(number, 100) for number in range(200)]
    batches = planned(tmp_path, files, seconds=None)
    members = read_members(tmp_path / "plan.npz", range(len(batches)))
    places = [(batch.files[file], place) for batch in members for file, place, *_ in batch.forests.tolist()]
    assert places == [(file.name, place) for file in files for place in range(100)]
    assert max(batch.forests for batch in batches) < 0.05 * len(places)
    # No core waits long for another at the end.
    assert np.ptp([batch.seconds for batch in batches]) < 0.2


def test_one_large_file_is_not_opened_by_many_batches(tmp_path):
    in_one = planned(tmp_path, [desi_file(0, 20_000)], seconds=None, finished=False)
    in_many = planned(tmp_path, [desi_file(n, 100) for n in range(200)], seconds=None, finished=False)
    assert 2 <= len(in_one) <= len(in_many) / 4


def test_forests_of_one_geometry_meet_in_one_batch_though_they_alternate(tmp_path):
    kinds = small_survey.forests(8)
    rng = np.random.default_rng(0)
    forests = [replace(kind, id=None, delta=rng.normal(size=len(kind.delta))) for kind in kinds * 50]
    size = BatchSize(seconds=0.12)
    batches = plan_run(
        tmp_path / "plan.npz", index_in_memory(forests, SMALL, Tally()), SMALL, size, lambda _: False
    )
    members = read_members(tmp_path / "plan.npz", range(len(batches)))
    kinds_by_batch = [set(batch.forests["place"] % len(kinds)) for batch in members]
    assert len(batches) > 2
    # Each cut between two batches may part one geometry.
    assert sum(map(len, kinds_by_batch)) < len(kinds) + len(batches)


def test_thousands_of_small_files_make_few_jobs(tmp_path):
    files = [desi_file(number, 3) for number in range(3000)]
    assert len(planned(tmp_path, files)) <= 5
    assert [batch.forests for batch in planned(tmp_path, files[:5], most_files=2, finished=False)] == [
        6,
        6,
        3,
    ]


@pytest.mark.parametrize("change", ["longer", "shorter", "empty", "removed", "added first"])
def test_a_changed_file_reruns_little_else(tmp_path, change):
    files = [desi_file(number, 300) for number in range(1, 21)]
    seconds = planned(tmp_path, files, finished=False, seconds=1e6)[0].seconds / 50
    before = planned(tmp_path, files, seconds, finished=False)
    if change == "added first":
        files.insert(0, desi_file(0, 300))
    elif change == "removed":
        del files[3]
    else:
        files[3] = desi_file(4, {"longer": 400, "shorter": 100, "empty": 0}[change], version=1)
    after = planned(tmp_path, files, seconds)
    assert sum(batch.forests for batch in after) == sum(len(file.forests) for file in files)
    assert len({batch.digest for batch in after}) == len(after)
    kept = sum(old.digest == new.digest for old, new in zip(before, after, strict=False))
    assert 1 <= len(after) - kept <= 6


class Survey:
    """The steps of the rules `index` and `plan`."""

    def __init__(self, folder, settings=SMALL):
        self.folder, self.settings = folder, settings

    def index(self, cores=1):
        return update_index(self.folder / "index.npz", [self.folder / "deltas"], self.settings, cores)

    def plan(self, seconds=100):
        self.index()
        index, size = read_index(self.folder / "index.npz"), BatchSize(seconds=seconds, cores=1)
        return plan_run(self.folder / "plan.npz", index, self.settings, size, lambda _: True)

    def sums(self, batch, cores=1):
        (members,) = read_members(self.folder / "plan.npz", [batch])
        return accumulate_batch(members, self.settings, None, cores)

    def forests_by_batch(self, seconds):
        members = read_members(self.folder / "plan.npz", range(len(self.plan(seconds))))
        return [list(read_batch_forests(batch, self.settings)) for batch in members]


def test_only_replaced_files_are_read_again_and_only_other_content_reruns_a_batch(tmp_path):
    deltas, survey = small_survey.write(tmp_path / "deltas"), Survey(tmp_path)
    other = small_survey.write(tmp_path / "other", seed=1)
    for path in [*deltas.iterdir(), *other.iterdir()]:
        os.utime(path, (1e9, 1e9))
    assert (survey.index(cores=2), survey.index()) == (3, 0)
    first = survey.plan()

    (deltas / "delta-1.fits").rename(tmp_path / "moved.fits")
    (deltas / "delta-1.fits").symlink_to(tmp_path / "moved.fits")
    assert survey.index() == 1
    assert survey.plan() == first

    (deltas / "delta-1.fits").unlink()
    (deltas / "delta-1.fits").symlink_to(other / "delta-1.fits")
    shutil.copy2(other / "delta-2.fits", deltas)
    assert survey.index() == 2
    assert survey.plan() != first

    (tmp_path / "index.npz").write_bytes(b"damaged")
    (tmp_path / "plan.npz").write_bytes(b"damaged")
    assert survey.index() == 3
    assert survey.plan()[0].forests == 24


def test_a_job_opens_only_its_own_files_and_refuses_one_that_has_changed(tmp_path):
    deltas, survey = small_survey.write(tmp_path / "deltas"), Survey(tmp_path)
    last = len(survey.plan(seconds=0.01)) - 1
    (deltas / "delta-0.fits").unlink()
    assert survey.sums(last).forests
    with pytest.raises(QmleError, match=r"delta-0\.fits: it has changed since the run was planned"):
        survey.sums(0)


def test_a_forest_in_two_files_is_used_once_and_counted(tmp_path):
    forests = small_survey.forests(8)
    write_picca(tmp_path / "deltas/a.fits", forests[:6])
    write_picca(tmp_path / "deltas/b.fits", forests[4:])
    survey = Survey(tmp_path)
    assert [forest.id for batch in survey.forests_by_batch(0.01) for forest in batch] == list(range(8))
    assert read_plan(tmp_path / "plan.npz").tally.skipped.total() == 2


def test_a_quasars_exposures_stay_side_by_side_in_one_batch(tmp_path):
    def write_night(night, quasars):
        forests = small_survey.forests(12, seed=night, exposure=night, night=night)
        write_picca(tmp_path / f"deltas/{night}.fits", [replace(forests[q], id=q) for q in quasars])

    def quasars_by_batch():
        return [[forest.id for forest in batch] for batch in survey.forests_by_batch(0.03)]

    survey = Survey(tmp_path, parse_settings(KEYS | {"cross_exposure": {"differ_in": ["night"]}}))
    write_night(1, range(10))
    write_night(2, range(11, 1, -1))
    before = quasars_by_batch()
    write_night(3, [5])
    after = quasars_by_batch()
    for batches, count in ((before, 20), (after, 21)):
        every = np.concatenate(batches)
        assert len(batches) > 2
        assert len(every) == count
        assert np.count_nonzero(np.diff(every)) == 11
        assert sum(len(set(batch)) for batch in batches) == 12
    assert [batch for batch in before if batch not in after] == [batch for batch in before if 5 in batch]


def test_the_cores_do_not_change_the_sums(tmp_path):
    small_survey.write(tmp_path / "deltas")
    survey = Survey(tmp_path, parse_settings(KEYS | {"bootstrap": 2}))
    survey.plan()
    one, two = (survey.sums(0, cores) for cores in (1, 2))
    assert one.forests == two.forests == 24
    for name in ("d", "b", "t", "fisher"):
        np.testing.assert_allclose(getattr(two, name), getattr(one, name), rtol=1e-10, atol=1e-12)
    for name, values in vars(one.terms).items():
        np.testing.assert_array_equal(getattr(two.terms, name), values)


def test_a_whole_spectrum_costs_what_its_rebinned_chunks_do(tmp_path):
    def batch_of(low, high, step, **keys):
        wavelength = np.exp(np.arange(np.log(low), np.log(high), step / 299_792.458))
        delta = np.random.default_rng(0).normal(size=len(wavelength))
        forest = Forest(
            wavelength=wavelength, delta=delta, ivar=np.ones_like(delta), z_qso=3.0, resolution_sigma=3
        )
        write_picca(tmp_path / "deltas/a.fits", [forest])
        return Survey(tmp_path, parse_settings({"k_bins": [0, 0.01, 0.1], **keys})).plan()[0]

    whole = batch_of(3200, 9000, 1.3, cuts={"rest_frame": [1050, 1180]}, rebin=3, chunk_length=12_000)
    prepared = batch_of(4200, 4720, 3, chunks=3)
    assert whole.seconds == pytest.approx(prepared.seconds, rel=0.15)
    assert whole.megabytes == pytest.approx(prepared.megabytes, rel=0.15)
