"""MRI with eight coils and a quarter of k-space, beside zero-filling and tuned least squares."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib import pyplot
from scipy.sparse.linalg import LinearOperator, lsqr

import torch_saa as saa

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, help="pixels along each side")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("output/mri.png"))
args = parser.parse_args()

torch.manual_seed(0)
head = saa.problems.ct(args.size, 1)
grid, truth = head.grid, head.truth.to(args.device)
places = torch.view_as_complex(grid.points).view(grid.shape)
offsets = places - 1.3 * torch.exp(2j * torch.pi * torch.arange(8) / 8)[:, None, None]
coils = (-offsets.abs().square() / 2).exp() * offsets.sgn()
coils = (coils / coils.norm(dim=0)).to(args.device)
# The lowest frequencies, and others at random.
frequencies = torch.fft.fftfreq(args.size).abs()
lines = (torch.rand(args.size) - (frequencies < 0.04).float()).argsort()[: args.size // 4]


def scan(image):
    return torch.fft.fft(
        torch.fft.fft(coils * image, norm="ortho")[..., lines], dim=-2, norm="ortho"
    )


clean = scan(truth.view(grid.shape))
data = clean + 0.01 * 2**0.5 * torch.randn_like(clean)
A = saa.AutogradOperator(scan, grid.shape)
start = time.process_time()
model = saa.InverseModel(A, data, saa.MaternPrior(grid, 0.5)).to(args.device)
print(saa.fit(model))
mean = model.posterior().mean.cpu().numpy()
middle = time.process_time()


def on_arrays(operator):
    return lambda x: (operator @ torch.from_numpy(x).to(args.device)).cpu().numpy()


def error(image):
    return np.linalg.norm(image - head.truth.numpy()) / head.truth.norm().item()


plain = LinearOperator(
    A.shape, on_arrays(model.operator), on_arrays(model.operator.mT), dtype=float
)
rows = model.train_targets.cpu().numpy()
damped = (lsqr(plain, rows, damp=x, iter_lim=300)[0] for x in np.geomspace(0.003, 0.3, 10))
images = {
    "Zero-filled": plain.T @ rows,
    "Least squares, tuned on the truth": min(damped, key=error),
    "Posterior mean": mean,
}
print(
    f"Fit and mean took {middle - start:.0f} s, and the scan {time.process_time() - middle:.0f} s"
)
figure, axes = pyplot.subplots(1, 3, figsize=(14, 4.2), layout="compressed")
for ax, (name, image) in zip(axes, images.items(), strict=True):
    print(title := f"{name}: error {error(image):.3f}")
    saa.plot.field(grid, image, ax=ax, title=title, vertical=1, cmap="gray", vmin=0, vmax=1)
args.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(args.output, dpi=110, bbox_inches="tight")
print(f"Saved {args.output}")
