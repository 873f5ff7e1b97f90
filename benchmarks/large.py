"""Memory, ranks and the largest size. `whole_job.py` has the times of ordinary use.

Each row runs in a process of its own, on one thread. Times are wall seconds.
"""

import os
import pickle
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

import common
import large_problems
import numpy as np
import scipy.sparse
from torch import distributed

import torch_saa as saa

# Each problem, and its size under --small.
PROBLEMS = {
    "gravity": (large_problems.gravity, 12),
    "long_rays": (large_problems.long_rays, 12),
    "wide_footprints": (large_problems.wide_footprints, 12),
    "point_data": (large_problems.point_data, 100),
}
SPARSE = ("wide_footprints", "long_rays")
HUGE_PROBES = 4


def maker(name, args):
    """A function that builds the problem, at the size that the command line asks for."""
    make, small = PROBLEMS[name]
    return partial(make, small) if args.small else make


def report(args, header, row, names):
    """A table with `row(name)` for those of the names that --only leaves."""
    if chosen := [name for name in names if not args.only or name in args.only]:
        common.table(("Problem", *header), ((name, *row(name)) for name in chosen))
    else:
        print("Skipped: --only names none of its problems.")


def save(make, folder):
    problem = make()
    if scipy.sparse.issparse(problem.operator):
        scipy.sparse.save_npz(folder / "A.npz", problem.operator, compressed=False)
    else:
        np.save(folder / "A.npy", problem.operator)
    (folder / "rest.pickle").write_bytes(pickle.dumps(replace(problem, operator=None)))


def load(folder):
    """The saved problem. A dense A is memory-mapped."""
    problem = pickle.loads((folder / "rest.pickle").read_bytes())
    if (folder / "A.npz").exists():
        return replace(problem, operator=scipy.sparse.load_npz(folder / "A.npz"))
    return replace(problem, operator=np.load(folder / "A.npy", mmap_mode="r"))


@contextmanager
def from_disk(make):
    """A function that loads the problem. Another process builds it, so that adds to no peak."""
    with tempfile.TemporaryDirectory() as folder:
        common.isolated(save, make, Path(folder))
        yield partial(load, Path(folder))


def solve(problem):
    """The fit, and the posterior with its mean found."""
    model = problem.model()
    result = saa.fit(model)
    posterior = model.posterior()
    return result, posterior, posterior.mean.numpy()


def mapped_row(make):
    problem = make()
    (result, posterior, _), seconds = common.timed(lambda: solve(problem))
    is_converged = result.converged and posterior.converged
    return f"{seconds:.1f}", common.peak_gigabytes(), "yes" if is_converged else "no"


def mapped(args):
    """A fit and its mean, with a dense A that is memory-mapped"""

    def row(name):
        with from_disk(maker(name, args)) as loaded:
            return common.isolated(mapped_row, loaded)

    report(args, ("Seconds", "Peak", "Converged"), row, ("gravity",))


def sparse_row(make):
    imports = common.peak_bytes()
    problem = make()
    peaks = [common.peak_bytes()]
    model = problem.model()
    peaks.append(common.peak_bytes())
    saa.fit(model)
    peaks.append(common.peak_bytes())
    A = problem.operator
    size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
    ratios = (f"{(peak - imports) / size:.1f}" for peak in peaks)
    return f"{size / 1e6:.1f} MB", *ratios, common.peak_gigabytes()


def sparse(args):
    """The peak with a sparse A, less the memory after imports, over the size of A in CSR"""

    def row(name):
        with from_disk(maker(name, args)) as loaded:
            return common.isolated(sparse_row, loaded)

    header = ("A", "Loaded", "With the model", "Fitted", "Peak")
    report(args, header, row, SPARSE)


def measured_fit(problem):
    (result, *_), seconds = common.timed(lambda: solve(problem))
    return common.theta_of(result.hyperparameters), result.std_errors, seconds, common.peak_bytes()


def alone(make):
    return measured_fit(make())


def one_of_two(make, meeting, rank):
    # The ranks find each other through a file, and talk over 127.0.0.1 only.
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    distributed.init_process_group(
        "gloo", meeting.as_uri(), timedelta(minutes=10), world_size=2, rank=rank
    )
    try:
        own, data = make(part=rank, parts=2), [None, None]
        distributed.all_gather_object(data, own.data)
        A = saa.row_shards(own.operator)
        return measured_fit(replace(own, operator=A, data=np.concatenate(data)))
    finally:
        distributed.destroy_process_group()


def shards(args):
    """A fit and its mean on two ranks that each build half of A's rows, against one process"""

    def row(name):
        make = maker(name, args)
        theta, errors, seconds, peak = common.isolated(alone, make)
        with tempfile.TemporaryDirectory() as folder, common.processes(2) as pool:
            ranks = pool.map(partial(one_of_two, make, Path(folder) / "meeting"), (0, 1))
            thetas, _, times, peaks = zip(*ranks, strict=True)
        shift = max(abs(thetas[0][key] - value) / errors[key] for key, value in theta.items())
        return f"{shift:.2g}", f"{max(times) / seconds:.2f}", f"{max(peaks) / peak:.2f}"

    header = ("Shift of θ / std error", "Time over one process's", "A rank's peak over its")
    report(args, header, row, ("gravity",))


def huge_row(make):
    problem = make()

    def evaluate():
        mll = common.objective_of(problem.model(noise=0.04), method="slq", num_probes=HUGE_PROBES)
        return common.evaluate(mll)[0]

    estimate, seconds = common.timed(evaluate)
    return (
        f"{len(problem.truth):,}",
        f"{len(problem.data):,}",
        HUGE_PROBES,
        f"{estimate.iterations:.0f}",
        f"{seconds:.1f}",
        common.peak_gigabytes(),
        "yes" if estimate.converged else "no",
    )


def huge(args):
    """One evaluation of F with its gradient, set-up included"""
    header = ("Unknowns", "Data", "Probes", "Steps", "Seconds", "Peak", "Converged")
    report(args, header, lambda name: common.isolated(huge_row, maker(name, args)), ("point_data",))


OPTIONS = {
    "--small": {"action": "store_true", "help": "shrink every problem, to check the script"},
    "--only": {"action": "append", "choices": list(PROBLEMS), "help": "may be given several times"},
}

if __name__ == "__main__":
    common.use_one_thread()
    common.run(__doc__, mapped, sparse, shards, huge, options=OPTIONS)
