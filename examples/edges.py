"""CT under a Matérn prior, an edge prior and total variation. Cross-validation picks a prior."""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse
from matplotlib import pyplot

import torch_saa as saa


def total_variation(A, data, shape, weight, steps=1000):
    """min ½ ‖A s − data‖² + weight · TV(s), by Chambolle and Pock's method. A is SciPy's."""
    size, axes = A.shape[1], range(len(shape))
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(20):
        vector = A.T @ (A @ (vector / np.linalg.norm(vector)))
    # A is scaled to the norm of the differences.
    scale = (4 * len(shape) / np.linalg.norm(vector)) ** 0.5
    radius, rate, transposed = weight * scale**2, 0.95 / (8 * len(shape)) ** 0.5, A.T
    field, ahead = np.zeros((2, size))
    of_data, of_jumps = np.zeros(len(data)), np.zeros((len(shape), *shape))
    for _ in range(steps):
        of_data = (of_data + rate * scale * (A @ ahead - data)) / (1 + rate)
        image = ahead.reshape(shape)
        of_jumps += rate * np.array(
            [np.diff(image, axis=i, append=image.take([-1], i)) for i in axes]
        )
        of_jumps /= np.maximum(np.linalg.norm(of_jumps, axis=0) / radius, 1)
        divergence = sum(np.diff(of_jumps[i], axis=i, prepend=0) for i in axes)
        change = rate * (divergence.ravel() - scale * (transposed @ of_data))
        field, ahead = field + change, field + 2 * change
    return field


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64, help="cells along each side")
    parser.add_argument("--angles", type=int, default=45)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output/edges.png"))
    args = parser.parse_args()

    problem = saa.problems.ct(args.size, args.angles)
    grid, rays, truth = problem.grid, problem.operator, problem.truth.numpy()
    images, scores = {"Truth": truth}, {}
    for name, prior in {"Matérn": saa.MaternPrior(grid, 0.5), "Edges": saa.EdgePrior(grid)}.items():
        model = saa.InverseModel(rays, problem.data, prior).to(args.device)
        print(saa.fit(model))
        images[name] = model.posterior().mean.cpu().numpy()
        scores[name] = saa.cross_validate(model, folds=3).log_score
    print(f"Held-out log scores: {scores}. The data prefer {max(scores, key=scores.get)}.")

    A = scipy.sparse.csr_array((rays.values().numpy(), rays.indices().numpy()), shape=rays.shape)
    weights = problem.noise * np.geomspace(3, 300, 5)
    scan = (total_variation(A, problem.data.numpy(), grid.shape, x) for x in weights)
    images["Total variation, tuned on the truth"] = min(
        scan, key=lambda x: np.linalg.norm(x - truth)
    )

    figure, axes = pyplot.subplots(1, 4, figsize=(17, 4), layout="compressed")
    for ax, (name, image) in zip(axes, images.items(), strict=True):
        title = f"{name}: error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.3f}"
        print(title)
        saa.plot.field(grid, image, ax=ax, title=title, vertical=1, cmap="gray", vmin=0, vmax=1)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output, dpi=110, bbox_inches="tight")
    print(f"Saved {args.output}")


if __name__ == "__main__":
    main()
