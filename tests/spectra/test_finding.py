"""Folders, file lists and repeats."""

import gzip
import shutil

import numpy as np
import pytest
from spectrum_files import COLUMNS, read, write_binary, write_fits, write_forests, write_text

from qmle.errors import QmleError
from qmle.records.tally import Tally
from qmle.spectra.file_lists import on_disk
from qmle.spectra.finding import find_files


def test_a_folder_gives_its_spectra_by_name_and_counts_the_rest(tmp_path):
    spectra = [
        write_binary(tmp_path / "a.dat"),
        write_forests(tmp_path / "b c.fits.gz", 1),
        write_text(tmp_path / "c.csv", COLUMNS, "A title\n"),
        tmp_path / "d.txt",
    ]
    np.savetxt(spectra[-1], np.transpose(list(COLUMNS.values())))
    (tmp_path / "LICENSE").write_text("Copyright 2020\nAll of this is free.\n")
    (tmp_path / "list.txt").write_text("1\na.dat\n")
    (tmp_path / "settings.yaml").write_text("chunks: 2\n")
    (tmp_path / "mean_flux.txt").write_text("2.0 0.9\n2.5 0.8\n3.0 0.7\n3.5 0.6\n")
    (tmp_path / "._b.fits").write_bytes(b"\0\5")
    write_fits(tmp_path / "delta_attributes.fits.gz")
    (tmp_path / "Log").mkdir()
    write_forests(tmp_path / "Log" / "e.fits", 2)
    tally = Tally()
    assert find_files([tmp_path], tally) == spectra
    assert {note.split()[0]: count for note, count in tally.notes.items()} == {"files": 6, "subfolders": 1}


def test_damaged_spectra_in_a_folder_are_not_passed_over(tmp_path):
    (tmp_path / "a.fits").touch()
    (tmp_path / "b.dat").write_bytes(write_binary(tmp_path / "b.dat").read_bytes()[:500])
    (tmp_path / "c.gz").write_bytes(gzip.compress(write_forests(tmp_path / "c.gz", 1).read_bytes())[:60])
    (tmp_path / "d.csv").write_text("wave,delta,error\n4000.0,0.1,0.2\n4000.8,0.")
    files = find_files([tmp_path], Tally())
    assert len(files) == 4
    for file in files:
        with pytest.raises(QmleError, match="truncated"):
            read(file)


def test_a_repeat_by_any_route_is_read_once(tmp_path):
    file, other = (
        write_forests(tmp_path / "a.fits", *range(9)),
        write_forests(tmp_path / "z.fits", *range(8), 9),
    )
    (tmp_path / "link.fits").symlink_to(file)
    shutil.copy(file, tmp_path / "copy.fits")
    (tmp_path / "packed.fits.gz").write_bytes(gzip.compress(file.read_bytes()))
    tally = Tally()
    assert find_files([file, tmp_path / ".." / tmp_path.name / "a.fits", tmp_path], tally) == [file, other]
    assert list(tally.notes.values()) == [5]


def test_nothing_to_read(tmp_path):
    with pytest.raises(QmleError, match="the folder is empty"):
        find_files([tmp_path], Tally())
    with pytest.raises(QmleError, match="absent: no such file"):
        find_files([tmp_path / "absent"], Tally())
    (tmp_path / "Delta").mkdir()
    with pytest.raises(QmleError, match=r"subfolders .*Delta"):
        find_files([tmp_path], Tally())


@pytest.mark.parametrize(
    "text", ["2\na b.dat\nc.fits\n", '\ufeff# mine\r\n2\r\n\r\n"a b.dat" \r\nc.fits', "a b.dat\nc.fits"]
)
def test_a_file_list(tmp_path, text):
    files = [write_binary(tmp_path / "a b.dat"), write_forests(tmp_path / "c.fits", 1)]
    (tmp_path / "list").write_bytes(text.encode())
    assert find_files([tmp_path / "list"], Tally()) == files


def test_a_list_selects_hdus_and_stops_at_its_count(tmp_path):
    file = write_forests(tmp_path / "a.fits", 11, 12, 13, 14, 15)
    (listing := tmp_path / "list.txt").write_text(
        "4\na.fits[4]\na.fits[1]\na.fits[2]\na.fits[1]\na.fits[5]\n"
    )
    tally = Tally()
    (selection,) = find_files([listing], tally)
    assert (selection.name, on_disk(selection)) == ("a.fits[1-2,4]", file)
    assert [forest.id for forest in read(selection)] == [11, 12, 14]
    assert list(tally.notes.values()) == [1, 1]
    assert find_files([selection, tmp_path / "a.fits[3]"], Tally()) == [tmp_path / "a.fits[1-4]"]
    assert find_files([listing, file], Tally()) == [file]
    with pytest.raises(QmleError, match="HDU 6 is asked for"):
        read(tmp_path / "a.fits[6]")


def test_a_selection_longer_than_any_file_name(tmp_path):
    file = write_forests(tmp_path / "a.fits", 1)
    selection = tmp_path / f"a.fits[{','.join(map(str, range(1, 900, 2)))}]"
    assert find_files([selection], Tally()) == [selection]
    assert on_disk(selection) == file


@pytest.mark.parametrize(
    ("text", "message"),
    [("3\na.fits\n", "counts 3 files, but 1"), ("2\na.fits\nb.fits\n", "line 3: .*b.fits")],
)
def test_a_broken_list(tmp_path, text, message):
    write_forests(tmp_path / "a.fits", 1)
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(QmleError, match=message):
        find_files([tmp_path / "list.txt"], Tally())
