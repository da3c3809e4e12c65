"""The cost of `certify` beside the solve that it certifies, on the clamped square and cube with quadratic elements.

Start it without mpirun, on an idle machine: each measurement runs in a process of its own, after a tiny run that
fills the caches. A time is the least of three, and that of `certify` includes making the Domain and the problem.
Memory is the growth of the process's peak over the call. NGSolve is measured if the Python named by --ngsolve
has it (pip install ngsolve).
"""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from _clamped import clamped, effectivity, plain_solve, quadratic_space, show, timed, unit_mesh

import dualfem as df

TABLES = ("cost", "growth", "ranks", "ngsolve")


def peak():
    """The most memory that this process has held, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def work(task, dim, n, folder, repeats):
    """Solve and store the displacement, or certify the stored one. Prints a JSON record."""
    tiny = unit_mesh(dim, 2)
    df.certify(clamped(tiny), plain_solve(tiny, "mumps")[0])
    mesh, file = unit_mesh(dim, n), Path(folder) / f"{dim}-{n}-{MPI.COMM_WORLD.size}-{MPI.COMM_WORLD.rank}.npy"
    uh = dolfinx.fem.Function(quadratic_space(mesh))
    if task == "certify":
        uh.x.array[:] = np.load(file)
    before, times, record = peak(), [], {"cells": mesh.topology.index_map(dim).size_global}
    for _ in range(repeats):
        if task == "certify":
            result, seconds = timed(lambda: df.certify(clamped(mesh), uh))
            assert result.guaranteed and result.method == "patch"
            record |= {"bound": result.error_bound, "strain_energy": result.compatible.strain_energy}
        else:
            result, seconds = plain_solve(mesh, task)
            np.save(file, result.x.array)
        record.setdefault("memory", peak() - before)
        times.append(seconds)
        del result
    show(json.dumps(record | {"seconds": min(times)}))


class Bench:
    """Starts the measurements, and remembers them."""

    def __init__(self, folder, repeats):
        self.folder, self.repeats, self.records = folder, repeats, {}

    def start(self, task, dim, n, ranks=1, repeats=None):
        mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
        job = json.dumps([task, dim, n, self.folder, repeats or self.repeats])
        command = [mpirun, "-n", str(ranks), sys.executable, __file__, "--worker", job]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def __call__(self, task, dim, n, ranks=1, repeats=None):
        if task == "certify" and not any((solver, dim, n, ranks) in self.records for solver in ("mumps", "gamg")):
            self("mumps" if dim == 2 else "gamg", dim, n, ranks, repeats=1)
        if (task, dim, n, ranks) not in self.records:
            self.records[task, dim, n, ranks] = record_of(self.start(task, dim, n, ranks, repeats))
        return self.records[task, dim, n, ranks]


def record_of(process):
    output = process.communicate()[0]
    if process.returncode:
        sys.exit(f"This measurement failed: {process.args}")
    return json.loads(output.splitlines()[-1])


def name(dim, n):
    return "x".join([str(n)] * dim).ljust(10)


def cost(bench, sizes):
    show("\nmesh      solver  solve, s  certify, s  ratio   solve, MB  certify, MB")
    for dim, solver in ((2, "mumps"), (3, "mumps"), (3, "gamg")):
        solve, bound = bench(solver, dim, sizes[dim]), bench("certify", dim, sizes[dim])
        times = f"{solve['seconds']:10.2f}{bound['seconds']:12.2f}{bound['seconds'] / solve['seconds']:7.2f}"
        show(f"{name(dim, sizes[dim])}{solver:6}{times}{solve['memory']:12.0f}{bound['memory']:13.0f}")


def growth(bench, pairs):
    show("\nfrom      to          cells    time  memory   (of certify, the larger over the smaller)")
    for dim, sizes in pairs.items():
        small, large = (bench("certify", dim, n) for n in sizes)
        ratios = (large[key] / max(small[key], 1e-9) for key in ("cells", "seconds", "memory"))
        show(name(dim, sizes[0]) + name(dim, sizes[1]) + "".join(f"{ratio:8.1f}" for ratio in ratios))


def ranks(bench, sizes):
    show("\nmesh      speed-up on 2 ranks   that of two separate runs at once, which is the machine's limit")
    for dim, n in sizes.items():
        one, two = (bench("certify", dim, n, count)["seconds"] for count in (1, 2))
        both = [bench.start("certify", dim, n) for _ in range(2)]
        show(f"{name(dim, n)}{one / two:19.2f}{2 * one / max(record_of(each)['seconds'] for each in both):12.2f}")


def ngsolve(bench, sizes, python):
    if subprocess.run([python, "-c", "import ngsolve"], capture_output=True).returncode:
        show(f"\nNGSolve is left out: {python} does not have it.")
        return

    def run(dim, n):
        command = [python, str(Path(__file__).with_name("_ngsolve.py")), str(dim), str(n)]
        return record_of(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))

    show("\nmesh      NGSolve: solve, s  averaging, s  ratio   certify / that solve")
    for dim, n in sizes.items():
        records = [run(dim, n) for _ in range(bench.repeats)]
        solve, estimating = (min(record[key] for record in records) for key in ("solve", "estimating"))
        ours = bench("certify", dim, n)["seconds"]
        show(f"{name(dim, n)}{solve:17.2f}{estimating:14.2f}{estimating / solve:7.2f}{ours / solve:23.2f}")
    show(f"\nmesh      effectivity: averaging in NGSolve {records[0]['version']}   certify")
    for dim, n in ((2, 24), (3, 4)):
        theirs, ours = run(dim, n), df.analyse(clamped(unit_mesh(dim, n)))
        averaging = effectivity(theirs["estimate"], theirs["strain_energy"], dim)
        show(f"{name(dim, n)}{averaging:42.2f}{effectivity(ours.error, ours.compatible.strain_energy, dim):10.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--ngsolve", default=sys.executable, metavar="PYTHON")
    parser.add_argument("--quick", action="store_true", help="small meshes, once each")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(*json.loads(options.worker))
    if MPI.COMM_WORLD.size > 1:
        parser.error("Start this without mpirun. It starts its own ranks.")
    sizes = {2: 20, 3: 3} if options.quick else {2: 200, 3: 16}
    pairs = {2: (20, 63), 3: (3, 6)} if options.quick else {2: (100, 316), 3: (12, 26)}
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(folder, 1 if options.quick else 3)
        tables = {
            "cost": lambda: cost(bench, sizes),
            "growth": lambda: growth(bench, pairs),
            "ranks": lambda: ranks(bench, sizes),
            "ngsolve": lambda: ngsolve(bench, sizes, options.ngsolve),
        }
        for table in options.tables:
            tables[table]()


if __name__ == "__main__":
    main()
