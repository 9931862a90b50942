"""`python -m mmlr_bayes`."""

from mmlr_bayes.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
