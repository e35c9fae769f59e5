"""Few-shot learning through a ridge head, in PyTorch (after Bertinetto and others, 2019).

Each task is a wave with its own height and phase, of which ten noisy points are known. A small
network turns each point into features, and `gpulls.lstsq` fits those to the known points. The loss
on the rest of the wave trains the network and the ridge through that fit.

Usage: ridge_head.py [OUTPUT.png]
"""

import math
import sys

import torch
from matplotlib.figure import Figure

import gpulls

TASKS, KNOWN, POINTS, STEPS, NOISE = 64, 10, 40, 600, 0.1


class RidgeHead(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = torch.nn.Sequential(
            torch.nn.Linear(1, 64), torch.nn.Tanh(), torch.nn.Linear(64, 8), torch.nn.ReLU()
        )
        self.log_ridge = torch.nn.Parameter(torch.zeros(()))

    def forward(
        self, known_t: torch.Tensor, known_y: torch.Tensor, t: torch.Tensor
    ) -> torch.Tensor:
        fit = gpulls.lstsq(self.features(known_t[..., None]), known_y, ridge=self.log_ridge.exp())
        return (self.features(t[..., None]) * fit.x[:, None, :]).sum(dim=-1)


def waves(t: torch.Tensor) -> torch.Tensor:
    height, phase = torch.rand(2, len(t), 1)
    return (0.5 + 2 * height) * torch.sin(t + 2 * math.pi * phase)


def main(path: str = "loss.png") -> list[float]:
    """Returns the loss of each step."""
    torch.manual_seed(0)
    model, losses = RidgeHead(), []
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(STEPS):
        y = waves(t := 10 * torch.rand(TASKS, POINTS) - 5)
        known_y = y[:, :KNOWN] + NOISE * torch.randn(TASKS, KNOWN)
        loss = (model(t[:, :KNOWN], known_y, t[:, KNOWN:]) - y[:, KNOWN:]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())

    y = waves(t := torch.linspace(-5, 5, 200)[None])
    known = torch.randperm(200)[:KNOWN]
    known_y = y[:, known] + NOISE * torch.randn(1, KNOWN)
    with torch.no_grad():
        fitted = model(t[:, known], known_y, t)

    figure = Figure(figsize=(8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(losses)
    left.set(title="Loss on the points that were not known", xlabel="training step")
    right.plot(t[0], y[0], "k:", label="wave")
    right.plot(t[0], fitted[0], label="ridge head")
    right.plot(t[0, known], known_y[0], "o", label="known points")
    right.set(title="A new task, after training")
    right.legend()
    figure.savefig(path)
    print(f"The loss fell from {losses[0]:.3f} to {losses[-1]:.4f}. Saved {path}")
    return losses


if __name__ == "__main__":
    main(*sys.argv[1:])
