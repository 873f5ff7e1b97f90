"""Batches of data sets, and the memory of `reconstruct`."""

import common
import torch

import torch_saa as saa


def batch(args):
    """Draws from one prior, under the static problem's rays at 64²"""
    problem = saa.problems.static_seismic(64)
    truths = saa.MaternPrior(problem.grid, variance=1, lengthscale=0.3).sample(32, seed=0)
    errors = torch.randn(32, len(problem.data), generator=torch.Generator().manual_seed(0))
    data = (problem.operator @ truths.T).T + 0.01 * errors

    def row(count):
        model = saa.InverseModel(problem.operator, data[:count], saa.MaternPrior(problem.grid))
        result, seconds = common.timed(lambda: saa.fit(model))
        names = ("noise", "variance", "lengthscale")
        shares = (f"{result.std_errors[x] / result.hyperparameters[x]:.1%}" for x in names)
        return count, result.products, f"{seconds:.2f}", *shares

    row(1)
    header = ("Sets", "Products", "Seconds", "Error of the noise", "Variance", "Length")
    common.table(header, map(row, (1, 32)))


def backward(args):
    """What autograd keeps for the backward pass, as the solve gets longer"""
    problem = saa.problems.ct(96, 60)

    def row(noise):
        prior = saa.MaternPrior(problem.grid, 0.5, variance=0.1, lengthscale=0.3)
        model, sizes = saa.InverseModel(problem.operator, problem.data, prior, noise=noise), []

        def note(tensor):
            sizes.append(tensor.numel() * tensor.element_size())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
            field = model.reconstruct()
        field.sum().backward()
        return noise, model.system().workspace.products, f"{sum(sizes) / 2**20:.1f}"

    common.table(("Noise", "Products", "MB kept"), map(row, (1e-1, 1e-5)))


if __name__ == "__main__":
    common.use_one_thread()
    common.run(__doc__, batch, backward)
