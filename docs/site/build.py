"""Build the manual as a site in build/site/. Any warning, broken link or use of the network is a failure.

Sphinx reads a copy of docs/. The copy gains the navigation, and a page for each file elsewhere in the
repository to which the manual links. So the Markdown needs nothing that only Sphinx understands.
"""

import argparse
import os
import re
import shutil
import sys
from pathlib import Path

import yaml
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
DOCS = HERE.parent
ROOT = DOCS.parent
_PAGE_SUFFIXES = (".md", ".ipynb")
_IMAGE_SUFFIXES = (".png", ".svg", ".jpg")
_LANGUAGES = {".yaml": "yaml", ".yml": "yaml", ".cff": "yaml", ".py": "python", ".smk": "python"}
_LINK_TARGET = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
_LOADED_FROM_THE_NETWORK = re.compile(
    r"""(?:<(?:script|img|link|iframe)\b[^>]*\b(?:src|href)=|url\(|@import\s)["']?(?:https?:)?//[^"'\s)]*"""
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-notebooks", action="store_true", help="show notebooks without running them")
    mode = "off" if parser.parse_args().skip_notebooks else "force"
    work, site = ROOT / "build/site-work", ROOT / "build/site"
    for folder in (work, site):
        shutil.rmtree(folder, ignore_errors=True)
    copy_sources(work / "source")
    options = ["--quiet", "--fail-on-warning", "--conf-dir", HERE, "--doctree-dir", work / "doctrees"]
    if build_main([*map(str, [*options, "--define", f"nb_execution_mode={mode}", work / "source", site])]):
        return 1
    for file in [*site.rglob("*.html"), *site.rglob("*.css")]:
        if loaded := _LOADED_FROM_THE_NETWORK.search(file.read_text(encoding="utf-8")):
            sys.exit(f"{file} would need the network: {loaded[0]}")
    print(f"Open {site / 'index.html'}")
    return 0


def copy_sources(source: Path) -> None:
    """Copy every page, and every file to which one links, with the links leading to the copies."""
    parts = navigation()
    listed = {page for pages in parts.values() for page in pages}
    waiting = [*listed, *(path for path in DOCS.rglob("*") if is_page_of_the_manual(path))]
    while waiting:
        path = waiting.pop()
        copy = source / place_of(path)
        if copy.exists():
            continue
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix in _IMAGE_SUFFIXES:
            shutil.copy(path, copy)
            continue
        if path.suffix in _PAGE_SUFFIXES:
            text, linked = with_moved_links(path)
            waiting += linked
        else:
            text = listing(path)
        if path == DOCS / "index.md":
            text += "".join(toctree(caption, pages) for caption, pages in parts.items() if pages)
        elif path not in listed and not is_page_of_the_manual(path):
            text = "---\norphan: true\n---\n" + text
        copy.write_text(text, encoding="utf-8")


def navigation() -> dict[str, list[Path]]:
    """The pages under each caption. A page stands where it is first named."""
    parts: dict[str, list[Path]] = {}
    taken = {DOCS / "index.md"}
    for caption, patterns in yaml.safe_load((HERE / "navigation.yaml").read_text(encoding="utf-8")).items():
        parts[caption] = []
        for pattern in patterns:
            found = sorted(path.resolve() for path in DOCS.glob(pattern) if path.suffix in _PAGE_SUFFIXES)
            if not found and "*" not in pattern:
                sys.exit(f"navigation.yaml names {pattern}, which is no page")
            parts[caption] += [page for page in found if page not in taken]
            taken.update(found)
    return parts


def is_page_of_the_manual(path: Path) -> bool:
    is_hidden = path.parent.name.startswith(".")  # As Jupyter's checkpoints are.
    return path.is_relative_to(DOCS) and path.suffix in _PAGE_SUFFIXES and not is_hidden


def place_of(path: Path) -> Path:
    """Where a file of the repository lies among Sphinx's sources."""
    place = path.relative_to(DOCS) if path.is_relative_to(DOCS) else "repository" / path.relative_to(ROOT)
    # Web servers hide names that start with a dot.
    place = Path(*(part.lstrip(".") for part in place.parts))
    return place if path.suffix in _PAGE_SUFFIXES + _IMAGE_SUFFIXES else place.with_name(f"{place.name}.md")


def with_moved_links(page: Path) -> tuple[str, list[Path]]:
    """A page's text with its links leading to the copies, and the files to which it links."""
    linked = []

    def moved(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        if not (target.is_file() and target.is_relative_to(ROOT)):
            sys.exit(f"{page.relative_to(ROOT)} links to {link[0]}, which is no file of the repository")
        linked.append(target)
        return os.path.relpath(place_of(target), place_of(page).parent)

    return _LINK_TARGET.sub(moved, page.read_text(encoding="utf-8")), linked


def listing(path: Path) -> str:
    """A page that shows a text file as it is."""
    language = _LANGUAGES.get(path.suffix, "text")
    text = path.read_text(encoding="utf-8").rstrip()
    return f"# `{path.relative_to(ROOT)}`\n\n``````{language}\n{text}\n``````\n"


def toctree(caption: str, pages: list[Path]) -> str:
    names = "\n".join(place_of(page).with_suffix("").as_posix() for page in pages)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{names}\n```\n"


if __name__ == "__main__":
    sys.exit(main())
