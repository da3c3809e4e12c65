"""The hybrid equilibrium formulation (Maunder, Almeida and Ramsay, 1996, section 2).

On each simplex the unknowns are a symmetric stress s of degree p, a displacement u of degree p - 1, and a
displacement v of degree p on each side. Only v is shared with the neighbours. For all test fields t, w and z,

    flexibility(s, t) + (initial strain, t) = traction(t, v) - divergence(t, u)      compatibility, Eq. 5
    cell_stiffness(u, w) - divergence(s, w) = (body force, w)                        equilibrium inside
    sum of side_stiffness(v, z) + traction(s, z) = (applied traction, z)             on the sides, Eq. 4

The paper takes stresses without divergence from the start. Here u is the multiplier that selects them.
"""

from typing import Any

import ufl

from dualfem.equilibrium.general.broken import BrokenMesh


class HybridForms:
    """The bilinear forms of the equilibrium element, per unit thickness. Subclass it to change them.

    Pass an instance as `solve_equilibrium(..., forms=)`. Each method gets UFL arguments, and `parts` with the
    measures `dx` and `ds`, the position `x`, the outward `normal`, `elastic_strain(stress)` and `on(where)`.
    """

    def flexibility(self, stress: Any, test: Any, parts: BrokenMesh) -> Any:
        """F. It must be symmetric and positive definite."""
        return ufl.inner(parts.elastic_strain(stress), test) * parts.dx

    def traction(self, stress: Any, side_displacement: Any, parts: BrokenMesh) -> Any:
        """D: the work of a stress on the displacement of the sides."""
        return ufl.dot(stress * parts.normal, side_displacement) * parts.ds

    def divergence(self, stress: Any, displacement: Any, parts: BrokenMesh) -> Any:
        """The work of the divergence of a stress on the displacement inside."""
        return ufl.dot(ufl.div(stress), displacement) * parts.dx

    def side_stiffness(self, side_displacement: Any, test: Any, parts: BrokenMesh) -> Any:
        """Springs on the sides, or None. It must be symmetric and not negative."""
        return None

    def cell_stiffness(self, displacement: Any, test: Any, parts: BrokenMesh) -> Any:
        """Springs under the cells, or None. It must be symmetric and not negative."""
        return None
