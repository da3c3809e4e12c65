"""Reproduce the tables of two papers on equilibrium elements, and print each entry beside the printed one.

From Maunder, Almeida and Ramsay (1996), on quadrilateral macro-elements of degree p:
  I    their spurious kinematic modes, with the inner point P at the crossing of the diagonals or elsewhere
  II   their numbers of unknowns, dof
  III  the strain energy U of a free rectangle, from below by displacement elements and from above by these
  IV   U of two materials in tension, for p = 1 to 5
  V    U of a cracked square, for p = 1 to 10; the exact value is 62.442963
From Pereira and Almeida (2001):
  1    the spurious kinematic modes of a primitive triangle and tetrahedron

The problems and the printed values are in _equilibrium_tables.py.
"""

import argparse

from mpi4py import MPI

from _equilibrium_tables import TABLES, agrees

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--tables", nargs="+", choices=list(TABLES), help="the default is all of them")
parser.add_argument("--quick", action="store_true", help="only Tables I, II and IV, for p <= 2 on the first mesh")
options = parser.parse_args()
degrees, meshes = (2, 1) if options.quick else (10, 4)

for name in options.tables or (["I", "II", "IV"] if options.quick else TABLES):
    entries = list(TABLES[name](degrees, meshes))
    if MPI.COMM_WORLD.rank == 0:
        print(f"\n{'Table ' + name:30}{'computed':>14}{'printed':>14}")
        for label, computed, printed in entries:
            shown = f"{computed:.10g}" if isinstance(computed, float) else computed
            print(f"{label:30}{shown:>14}{printed:>14}{'' if agrees(computed, printed) else '  differs'}")
        print(f"{sum(agrees(*entry[1:]) for entry in entries)} of {len(entries)} entries agree", flush=True)
