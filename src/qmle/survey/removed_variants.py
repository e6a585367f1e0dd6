"""The results of variants that the config no longer has.

Nothing keeps them up to date, so their comparisons may be with an earlier baseline. They are moved away
from the current results, and never deleted.
"""

from collections.abc import Collection, Sequence
from itertools import count
from pathlib import Path


def removed_variants(results: Path, variants: Collection[str]) -> list[Path]:
    """The folders of results under variants/ that belong to none of the config's `variants`.

    If the config has none at all, the list of their comparisons is among them.
    """
    folder = results / "variants"
    # Names will not do to compare them: on macOS, `SNR3` and `snr3` are one folder.
    current = [folder / name for name in variants if (folder / name).exists()]
    made = {file.parent for name in ("power.fits", "comparison.txt") for file in folder.glob(f"*/{name}")}
    removed = sorted(path for path in made if not any(map(path.samefile, current)))
    if not variants and (results / "variants.txt").exists():
        removed.append(results / "variants.txt")
    return removed


def new_folder_for_removed(results: Path) -> Path:
    """The first of removed_variants/1, removed_variants/2 and so on that does not exist yet."""
    folders = (results / "removed_variants" / str(number) for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def set_aside(removed: Sequence[str], note: Path) -> None:
    """Move the `removed` results into the folder of `note`, and write there what they are."""
    for path in map(Path, removed):
        path.rename(note.parent / path.name)
        print(f"{path} is now {note.parent / path.name}")
    note.write_text(
        "These are results of variants that were taken out of the config. Their comparisons may be with an\n"
        "earlier baseline. The workflow neither reads nor deletes them.\n",
        encoding="utf-8",
    )
