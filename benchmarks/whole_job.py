"""The three calls that every user makes, with default options: the fit, the mean and the map.

Each job runs in a process of its own, on one thread unless stated. Times are processor seconds.
A pass is one product of A or of its transpose with a block of columns. The peak includes Python,
torch and the caller's own A.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import common
import numpy as np

# Each problem of `large_problems.py`, with its sizes; and its sizes under --small.
JOBS = {
    "ct 128": "ct 16",
    "ct 256": "ct 20",
    "gravity": "gravity 12",
    "earthquakes": "earthquakes 15",
    "daily_images": "daily_images 10",
    "photograph": "photograph 32",
    "soundings": "soundings 25",
}
PACED = ("ct", "earthquakes")
GROWING = ("ct_rays", "kriging", "cokriging", "gappy_image")
COUNTS = (500, 700, 1000, 1400, 2000, 2800, 4000, 5600, 8000, 11_200, 16_000, 20_000)


def measured(job, args, *, threads=1, checkout=Path(__file__).parents[1], flags=()):
    """What `one_job.py` prints for `job`, with the package that lies in `checkout`."""
    command = [sys.executable, Path(__file__).with_name("one_job.py"), *job.split(), *flags]
    if args.pace is not None:
        command += ["--pace", args.pace]
    settings = {"OMP_NUM_THREADS": str(threads), "PYTHONPATH": str(checkout)}
    settings["OPENBLAS_NUM_THREADS"] = "1"
    run = subprocess.run(command, env=os.environ | settings, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout)


def chosen(args, jobs):
    return args.only or [JOBS[x] if args.small else x for x in jobs]


def contenders(job, args):
    """The name and the costs of each that can do the `job`, with this checkout first."""
    yield "this checkout", measured(job, args)
    if args.baseline is not None:
        yield "baseline", measured(job, args, checkout=args.baseline)
    if args.pace is not None and job.split()[0] in PACED:
        yield "pace-setter", measured(job, args, flags=["--race"])


def jobs(args):
    """Whole jobs"""

    def rows(job):
        own = None
        for name, costs in contenders(job, args):
            total, is_library = sum(costs["seconds"]), "product" in costs
            own = own or total
            yield (
                job,
                name,
                " + ".join(f"{x:.1f}" for x in costs["seconds"]),
                f"{total:.1f}",
                f"{total / own:.2f}",
                f"{costs['peak']:.2f}",
                f"{1e3 * costs['product']:.2g}" if is_library else "",
                costs["passes"],
                f"{costs['error']:.4f}",
                f"{costs['stated']:.1%}" if is_library else "",
                f"{costs['coverage']:.1%}",
                "yes" if costs.get("converged", True) else "no",
            )

    header = ("Problem", "Code", "Fit, mean, map", "In all", "Over ours", "Peak (GB)")
    header += ("One product (ms)", "Passes", "Error of the mean", "Stated error of the map")
    header += ("95 % coverage", "Converged")
    common.table(header, (row for job in chosen(args, JOBS) for row in rows(job)))


def growth(args):
    """The same as the data grow. Each step has 1.4 times the data of the one before"""

    def rows(name):
        counts, totals, peaks = COUNTS[:3] if args.small else COUNTS, [], []
        for count in counts:
            costs = measured(f"{name} {count}", args)
            fit, _, of_map = costs["seconds"]
            totals.append(sum(costs["seconds"]))
            peaks.append(costs["peak"])
            half = np.abs(np.array(counts) - count / 2).argmin()
            yield (
                name,
                count,
                " + ".join(f"{x:.1f}" for x in costs["seconds"]),
                f"{peaks[-1]:.2f}",
                f"{totals[-1] / totals[half]:.1f}",
                f"{peaks[-1] / peaks[half]:.1f}",
                f"{max(totals) / totals[-1]:.1f}",
                f"{of_map / fit:.1f}",
            )

    header = ("Problem", "Data", "Fit, mean, map", "Peak (GB)", "Time over half the data's")
    header += ("Peak over theirs", "Slowest size so far over this", "Map over fit")
    common.table(header, (row for name in args.only or GROWING for row in rows(name)))


def threads(args):
    """Wall seconds on one thread and on two. The serial share follows from Amdahl's law"""

    def row(job):
        one, two = (measured(job, args, threads=count)["wall"] for count in (1, 2))
        return job, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", f"{2 * two / one - 1:.0%}"

    header = ("Problem", "One", "Two", "Speed-up", "Serial share")
    common.table(header, map(row, chosen(args, ("ct 256", "earthquakes"))))


OPTIONS = {
    "--baseline": {"type": Path, "metavar": "FOLDER", "help": "another checkout, to run beside"},
    "--pace": {"type": Path, "metavar": "SCRIPT", "help": "a pace-setter, with its own problems"},
    "--only": {"action": "append", "metavar": "JOB", "help": "such as 'ct 64'; may be repeated"},
    "--small": {"action": "store_true", "help": "shrink every problem, to check the script"},
}

if __name__ == "__main__":
    common.run(__doc__, jobs, growth, threads, options=OPTIONS)
