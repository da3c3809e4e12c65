"""Three measurements of the bounds on goals.

sharing    the time that each further goal adds to a call of `bound`, over the time of a call with one goal
adapting   the unknowns that reach a given width, when refining for the goal and for the energy norm
sharpness  the half-width over the true error, on the Sleipner model
"""

import argparse
import runpy
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np

import dualfem as df

comm = MPI.COMM_WORLD


def show(text):
    if comm.rank == 0:
        print(text, flush=True)


def block(dim, n):
    """A square or cube that is clamped on two opposite faces and loaded on top."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    planes = {"left": (0, 0), "middle": (0, 0.5), "right": (0, 1), "top": (1, 1)}
    faces = {name: lambda x, a=axis, at=at: np.isclose(x[a], at) for name, (axis, at) in planes.items()}
    domain = df.Domain(create(comm, *[n] * dim), faces, {"corner": lambda x: (x[0] < 0.25) & (x[1] < 0.25)})
    supports, loads = [df.Fixed(["left", "right"])], [df.Traction("top", -np.eye(dim)[1])]
    return df.Elasticity(domain, df.Isotropic(1, 0.3), "stress" if dim == 2 else None, None, supports, loads)


def sharing(quick):
    show("dim  cells   route   one goal, s   each further goal / one goal")
    both = ("patch", "global")
    # The last mesh is large enough for the displacement to be solved by multigrid.
    meshes = [(2, 8, both), (3, 4, both)] if quick else [(2, 128, both), (3, 8, both), (3, 12, ["patch"])]
    for dim, n, methods in meshes:
        along, across = np.eye(dim)[:2]
        goals = [
            df.MeanDisplacement("top", across),
            df.Reaction("left", along),
            df.SectionForce("middle", across, along),
            df.MeanStress("corner", (0, 1)),
            df.MeanDisplacement("middle", along),
        ]
        for method in methods:
            df.bound(block(dim, 4), goals, method=method)
            least = []
            for chosen in (goals[:1], goals):
                seconds = []
                for _ in range(2):
                    problem, start = block(dim, n), time.process_time()
                    df.bound(problem, chosen, method=method)
                    seconds.append(comm.allreduce(time.process_time() - start, op=MPI.MAX))
                least.append(min(seconds))
            ratio = (least[1] / least[0] - 1) / (len(goals) - 1)
            show(f"{dim:3} {problem.domain.num_cells:6}  {method:>6} {least[0]:13.2f} {ratio:10.2f}")


def strip():
    """A clamped strip that is pulled along, with a gauge far from the clamp.

    The real stress is singular at the clamp's corners. The virtual stress is singular at the gauge's corners.
    """
    mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (4, 1)], (16, 4))
    ends = {"clamp": lambda x: np.isclose(x[0], 0), "top": lambda x: np.isclose(x[1], 1)}
    domain = df.Domain(mesh, ends, {"gauge": lambda x: (np.abs(x[0] - 3.125) < 0.125) & (x[1] > 0.75)})
    loads = [df.Traction("top", (0, -1))]
    problem = df.Elasticity(domain, df.Isotropic(1, 0.3), "stress", supports=[df.Fixed("clamp")], loads=loads)
    return problem, df.MeanStress("gauge", (0, 0))


def adapting(quick):
    problem, goal = strip()
    show("half-width   unknowns for the goal   for the energy norm")
    widths = [1e-2] if quick else [1e-2, 1e-3, 1e-4]
    steps = df.adapt(problem, widths[-1], goal=goal, verbose=False).steps
    for_goal, for_energy = [(step.num_dofs, step.error) for step in steps], []
    while not for_energy or (for_energy[-1][1] > widths[-1] and for_energy[-1][0] < 200_000):
        if for_energy:
            problem = df.adapt(problem, 1e-12, max_steps=2, verbose=False).final.problem
        result = df.bound(problem, goal)
        for_energy.append((result.solution.num_dofs, result.half_width))
    for width in widths:
        first = [next((n for n, w in each if w <= width), f"> {each[-1][0]}") for each in (for_goal, for_energy)]
        show(f"{width:10.0e} {first[0]:>23} {first[1]:>21}")


def sharpness(quick):
    model = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "_sleipner.py"))
    goal, start = model["SHEAR"], model["sleipner"]()
    exact = df.adapt(start, 1e-2 if quick else 1e-5, 5, goal=goal, verbose=False).final
    show(
        f"{exact}\nHalf-width over the error of the compatible value of degree p: median (least to most) over a run"
    )
    show(f"{'p':>2}{'paper':>24}{'default':>24}{'virtual_degree=p+1':>24}{'virtual_degree=p+2':>24}")
    for degree in (2,) if quick else (1, 2, 3):
        problem, ratios = start, []
        for _ in range(2 if quick else 8):
            options = [{"interval": "washizu"}, {}, *({"virtual_degree": degree + k} for k in (1, 2))]
            results = [df.bound(problem, goal, degree, **each) for each in options]
            ratios.append([each.half_width / abs(results[1].compatible_value - exact.value) for each in results])
            problem = df.adapt(problem, 1e-12, degree, goal=goal, max_steps=2, verbose=False).final.problem
        columns = [f"{np.median(c):.2g} ({c.min():.2g} to {c.max():.2g})" for c in np.array(ratios).T]
        show(f"{degree:2}" + "".join(f"{column:>24}" for column in columns))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (sharing, adapting, sharpness)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", choices=list(studies), help="the default is all three")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else studies:
        studies[name](arguments.quick)
