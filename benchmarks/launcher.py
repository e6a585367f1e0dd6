"""Run a command, and print its seconds on the clock, its CPU seconds and its peak memory in MB.

On Linux a child's peak memory starts from its parent's. A benchmark that holds many forests would hide a
smaller child behind its own peak, so it starts its commands through this script, which takes about 10 MB.
"""

import resource
import subprocess
import sys
import time


def main() -> None:
    start = time.perf_counter()
    finished = subprocess.run(sys.argv[1:], stdout=sys.stderr, check=False)
    seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6)
    sys.exit(finished.returncode)


if __name__ == "__main__":
    main()
