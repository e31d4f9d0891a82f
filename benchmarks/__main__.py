"""Run the benchmarks, and print a table for each."""

import argparse

from . import gradients, scale, speed, sweeps

SECTIONS = {
    "speed": speed.run,
    "dense": scale.dense,
    "dimensions": scale.dimensions,
    "gradients": gradients.cost,
    "learning": gradients.learning,
    "sweeps": sweeps.run,
    "samples": scale.samples,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    for name in chosen:
        SECTIONS[name]()
