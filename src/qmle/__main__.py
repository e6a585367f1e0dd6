"""`python -m qmle` is the `qmle` command."""

from qmle.cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
