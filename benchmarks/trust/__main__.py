"""The sweep on chosen families and seeds: `python -m benchmarks.trust poisson --first 100`."""

import argparse

from . import FAMILIES, PATIENCE, sweep

parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
parser.add_argument("families", nargs="*", help="parts of their names; by default all")
parser.add_argument("--skip", nargs="+", default=[], help="parts of the names to leave out")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--count", type=int, default=20, help="how many problems of each family")
parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for one solve")
parser.add_argument("--list", action="store_true", help="only name the chosen families")
options = parser.parse_args()
chosen = [
    name
    for name in FAMILIES
    if any(part in name for part in options.families or [""])
    and not any(part in name for part in options.skip)
]
if not chosen:
    parser.error(f"no family matches. Choose from {', '.join(FAMILIES)}.")
seeds = range(options.first, options.first + options.count)
print("\n".join(chosen) if options.list else sweep(chosen, seeds, options.patience))
