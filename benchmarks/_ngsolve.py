"""NGSolve on the clamped square or cube: its solve, and an estimate from averaged stresses, on one thread.

Usage: python _ngsolve.py DIM N. It prints one JSON record, and needs no DOLFINx.
"""

import json
import sys
import time

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

MU, LAMBDA = 1 / 2.6, 0.3 / (1.3 * 0.4)


def measure(dim, n):
    mesh = MakeStructured2DMesh(False, n, n, flip_triangles=True) if dim == 2 else MakeStructured3DMesh(False, n)
    space = ng.VectorH1(mesh, order=2, dirichlet=".*")
    (u, v), uh = space.TnT(), ng.GridFunction(space)

    def stress(w):
        return 2 * MU * ng.Sym(ng.Grad(w)) + LAMBDA * ng.Trace(ng.Grad(w)) * ng.Id(dim)

    start = time.perf_counter()
    work = ng.InnerProduct(stress(u), ng.Sym(ng.Grad(v))).Compile()
    stiffness = ng.BilinearForm(work * ng.dx, symmetric=True).Assemble()
    load = ng.LinearForm(v[0] * ng.dx).Assemble()
    uh.vec.data = stiffness.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
    solved = time.perf_counter()

    averaged = ng.GridFunction(ng.MatrixValued(ng.H1(mesh, order=2), symmetric=True))
    averaged.Set(stress(uh).Compile())
    gap = averaged - stress(uh)
    density = (ng.InnerProduct(gap, gap) - LAMBDA / (2 * MU + dim * LAMBDA) * ng.Trace(gap) ** 2) / (2 * MU)
    squares = ng.Integrate(density.Compile(), mesh, order=4, element_wise=True)
    return {
        "solve": solved - start,
        "estimating": time.perf_counter() - solved,
        "estimate": float(squares.NumPy().sum()) ** 0.5,
        "strain_energy": ng.InnerProduct(load.vec, uh.vec) / 2,
        "version": ng.__version__,
    }


if __name__ == "__main__":
    ng.SetNumThreads(1)
    measure(int(sys.argv[1]), 2)
    print(json.dumps(measure(int(sys.argv[1]), int(sys.argv[2]))))
