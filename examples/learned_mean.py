"""A small network learns the prior's mean for deblurring, through `model.reconstruct`."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot
from torch import nn

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=20, help="pixels along each side")
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/learned_mean.png"))
args = parser.parse_args()

torch.manual_seed(0)
grid, shape = saa.Grid((args.size,) * 2), (1, args.size, args.size)
blur = nn.AvgPool2d(3, stride=1, padding=1)
blobs = saa.MaternPrior(grid, 2.5, variance=1, lengthscale=0.2, mean="zero")


def examples(count, seed):
    """Black-and-white images, and their blurred, noisy readings."""
    images = (blobs.sample(count, seed=seed) > 0).float().view(count, *shape).to(args.device)
    return images.flatten(1), blur(images) + 0.05 * torch.randn_like(images)


truth, readings = examples(16, 0)
model = saa.InverseModel(saa.AutogradOperator(blur, shape), readings, saa.MaternPrior(grid, 0.5))
print(saa.fit(model.to(args.device)))
model.requires_grad_(False)
network = nn.Sequential(
    nn.Conv2d(1, 16, 5, padding=2), nn.ReLU(), nn.Conv2d(16, 1, 3, padding=1), nn.Sigmoid()
).to(args.device)


def refined(data):
    first = model.reconstruct(data).float().view(-1, *shape)
    return model.reconstruct(data, mean=network(first - 0.5).flatten(1))


optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
for step in range(args.steps):
    images, data = examples(8, step + 1)
    optimizer.zero_grad()
    (refined(data) - images).square().mean().backward()
    optimizer.step()

results = {"Truth": truth, "Constant mean": model.reconstruct(), "Learned": refined(readings)}
figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="compressed")
for ax, (name, fields) in zip(axes, results.items(), strict=True):
    print(title := f"{name}: error {(fields - truth).norm() / truth.norm():.3f}")
    saa.plot.field(grid, fields[0].detach(), ax=ax, title=title, cmap="gray")
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
