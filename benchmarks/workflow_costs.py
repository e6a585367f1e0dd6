"""The time and memory of each run in a finished workflow, from Snakemake's benchmark files."""

import argparse
import csv
import re
from collections import defaultdict
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", default=Path("results/paper"))
    folder = parser.parse_args().results / "benchmarks"
    jobs = defaultdict(list)
    for path in sorted(folder.rglob("*.tsv")):
        run = re.sub(r"_\d+$", "", path.relative_to(folder).parts[0])
        jobs[run] += csv.DictReader(path.read_text().splitlines(), delimiter="\t")
    print("| run, with its repeats | core-minutes | MB of the largest job |\n|---|---|---|")
    for run, rows in jobs.items():
        megabytes = max(float(row["max_rss"]) for row in rows if row["max_rss"] != "NA")
        print(f"| {run} | {sum(float(row['s']) for row in rows) / 60:.1f} | {megabytes:.0f} |")


if __name__ == "__main__":
    main()
