"""The sweep on chosen families and seeds: `python -m benchmarks.trust --seeds 100 200 poisson`."""

import argparse

from . import FAMILIES, sweep

parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
parser.add_argument("families", nargs="*", help="parts of their names; by default all")
parser.add_argument("--seeds", nargs=2, type=int, default=(0, 20), metavar=("FIRST", "END"))
options = parser.parse_args()
chosen = [name for name in FAMILIES if any(part in name for part in options.families or [""])]
if not chosen:
    parser.error(f"no family matches. Choose from {', '.join(FAMILIES)}.")
print(sweep(chosen, range(*options.seeds)))
