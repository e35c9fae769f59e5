"""Tracks a thousand vehicles from noisy positions, through dropouts and a tunnel.

The tracks are made up. Usage: tracking.py [OUTPUT.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import gpulls

VEHICLES, STEPS, NOISE, PUSH = 1000, 120, 3.0, 0.3
TUNNEL = slice(50, 75)


def main(path: str = "tracking.png") -> tuple[np.ndarray, np.ndarray]:
    """Returns the errors of the estimated positions, and their estimated deviations."""
    rng = np.random.default_rng(0)
    velocity = np.array([4, 0]) + rng.normal(0, PUSH, (VEHICLES, STEPS, 2)).cumsum(axis=1)
    truth = velocity.cumsum(axis=1) - velocity
    seen = truth + rng.normal(0, NOISE, truth.shape)
    seen[rng.random(seen.shape) < 0.1], seen[:, TUNNEL] = np.nan, np.nan

    states = gpulls.kalman_smooth(  # east, north, and their velocities
        seen,
        transition=np.eye(4) + np.eye(4, k=2),
        observation=np.eye(2, 4),
        process_cov=np.diag([0, 0, PUSH**2, PUSH**2]),
        observation_cov=NOISE**2 * np.eye(2),
        initial_mean=np.zeros(4),
        initial_cov=1e12 * np.eye(4),
    ).check()
    position, deviation = states.mean[..., :2], np.sqrt(states.cov[..., [0, 1], [0, 1]])

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(*seen[0].T, ".", color="gray", label="seen")
    left.plot(*truth[0].T, "k:", label="true")
    left.plot(*position[0].T, label="smoothed")
    left.set(title="One vehicle", xlabel="east", ylabel="north")
    left.legend()
    right.plot(np.std(position - truth, axis=(0, 2)), ".", label="actual")
    right.plot(deviation.mean(axis=(0, 2)), label="from cov")
    right.axvspan(TUNNEL.start, TUNNEL.stop - 1, color="0.85", label="tunnel")
    right.set(title="Error of all vehicles", xlabel="step")
    right.legend()
    figure.savefig(path)
    print(f"{VEHICLES:,} vehicles tracked; saved {path}")
    return position - truth, deviation


if __name__ == "__main__":
    main(*sys.argv[1:])
