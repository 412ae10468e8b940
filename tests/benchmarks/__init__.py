"""Speed against named peers, in one run, at equal accuracy. Run with ``tox -e bench``."""
