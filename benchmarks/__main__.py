"""Run the benchmarks, and print a table for each."""

import argparse

from . import (
    accelerator,
    accuracy,
    chain,
    default_path,
    device_check,
    export,
    gradients,
    lagged,
    lagged_speed,
    reading,
    scale,
    short_runs,
    speed,
    states,
    sweeps,
    umbrellas,
    unknown_noise,
)

SECTIONS = {
    "default": default_path.run,
    "markov": lagged_speed.proteins,
    "features": lagged_speed.features,
    "tedmd": lagged_speed.scikit_tt,
    "recorded": accuracy.recorded,
    "synthetic": accuracy.synthetic,
    "trajectories": accuracy.trajectories,
    "coverage": accuracy.coverage,
    "proteins": lagged.recorded,
    "scores": lagged.scores,
    "lagged-lemon": lagged.lemon_slice,
    "lagged-coverage": lagged.coverage,
    "states": states.coverage,
    "speed": speed.run,
    "dense": scale.dense,
    "dimensions": scale.dimensions,
    "gradients": gradients.cost,
    "learning": gradients.learning,
    "sweeps": sweeps.run,
    "samples": scale.samples,
    "frames": scale.frames,
    "device": device_check.run,
    "accelerator": accelerator.run,
    "chain": chain.run,
    "reading": reading.run,
    "short-runs": short_runs.run,
    "umbrellas": umbrellas.run,
    "unknown-noise": unknown_noise.run,
    "export": export.run,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    for name in chosen:
        SECTIONS[name]()
