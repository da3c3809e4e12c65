"""Random problems with polynomial exact solutions, over every kind of support, load and material.

The loads are derived here with NumPy's polynomial arithmetic, so they owe nothing to the code under test. They
reach UFL as constant matrices times monomials, so that all problems of one dimension and degree share their forms.
"""

import itertools

import dolfinx
import numpy as np
import scipy.signal
import ufl
from cases import box

import dualfem as df
from dualfem.backend.compat import integrate

SUPPORTS = ("clamped", "prescribed", "partial", "sliding", "free")
MATERIALS = ("isotropic", "orthotropic", "anisotropic", "two")
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


class Exact:
    """A `problem` on a sheared box, with the exact `displacement` and `stress` in UFL and its `strain_energy`.

    The displacement has `degree`, and is linear on the supports. `hidden` adds a stress of degree 6 that has no
    loads, held in by an initial strain: the loads stay low in degree, but no element can represent the solution.
    Polynomials are arrays with one axis for each variable, followed by the axes of the value.
    """

    def __init__(
        self,
        dim,
        seed,
        supports="clamped",
        material="isotropic",
        degree=3,
        n=2,
        thermal=True,
        hidden=False,
        **options,
    ):
        self.dim, self.rng, self.top = dim, np.random.default_rng(seed), max(degree, 6 * hidden)
        rng = self.rng
        self.transform = np.linalg.qr(rng.normal(size=(dim, dim)))[0] @ (
            np.eye(dim) + rng.uniform(-0.2, 0.2, (dim, dim))
        )
        self.domain = box(dim, n, seed=seed, transform=self.transform, **options)
        self.back = np.linalg.inv(self.transform)
        self.plane = rng.choice(["stress", "strain"]).item() if dim == 2 else None
        self.thickness = rng.uniform(0.1, 2) if dim == 2 else 1.0
        materials, stiffnesses = zip(
            *(self._material(material) for _ in range(1 + (material == "two"))), strict=True
        )
        self.stiffnesses = {"left": stiffnesses[0], "right": stiffnesses[-1]}

        u, held, clamped = self._displacement(supports, degree)
        gradient = np.stack([self._derivative(u, axis) for axis in range(dim)], axis=-1)
        initial = self._random(degree - 1, (dim, dim)) * thermal
        initial = (initial + np.swapaxes(initial, -1, -2)) / 4
        extra = self._loadless_stress() if hidden else 0 * initial
        loads, stresses = [], {}
        for region, stiffness in self.stiffnesses.items():
            stresses[region] = np.tensordot(gradient - initial, stiffness, axes=2)
            force = -sum(self._derivative(stresses[region][..., axis], axis) for axis in range(dim))
            loads.append(df.BodyForce(self.value(force), region))
            if thermal or hidden:
                compliance = np.linalg.pinv(stiffness.reshape(dim**2, -1)).reshape(stiffness.shape)
                loads.append(
                    df.InitialStrain(self.value(initial - np.tensordot(extra, compliance, axes=2)), region)
                )

        mesh = self.domain.mesh
        on_left = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        on_left.interpolate(lambda x: 1.0 * (self.back[0] @ x[:dim] < 0.5))
        x, normal = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

        def by_region(added):
            left, right = (self.value(stresses[region] + added)(x) for region in ("left", "right"))
            return on_left * left + (1 - on_left) * right

        pressure = dolfinx.fem.Constant(mesh, rng.normal())
        loaded = [f"{axis}{end}" for axis in "xyz"[:dim] for end in (0, 1) if f"{axis}{end}" not in clamped]
        loads += [
            df.Traction(loaded, ufl.dot(by_region(0), normal) + pressure * normal),
            df.Pressure(loaded, pressure),
        ]
        if material == "two":
            loads.append(df.Traction("middle", self.value((stresses["left"] - stresses["right"]) @ self.normal(0))))
        self.problem = df.Elasticity(
            self.domain,
            dict(zip(("left", "right"), materials, strict=True)) if material == "two" else materials[0],
            plane=self.plane,
            thickness=self.thickness if dim == 2 else None,
            supports=held,
            loads=loads,
        )
        self.displacement, self.stress = self.value(u)(x), by_region(extra)
        self._on_left = on_left
        self.strain_energy = self.distance(0 * self.stress) ** 2 / 2

    def normal(self, axis):
        """The unit normal of the faces on which the box coordinate `axis` is constant."""
        return self.back[axis] / np.linalg.norm(self.back[axis])

    def value(self, polynomial):
        """`polynomial` as a function of x."""
        powers = [p for p in itertools.product(range(self.top + 1), repeat=self.dim) if sum(p) <= self.top]
        while not any(np.any(polynomial[p]) for p in powers if sum(p) == max(map(sum, powers))) and len(powers) > 1:
            powers = [p for p in powers if sum(p) < max(map(sum, powers))]
        table = np.stack([polynomial[p] for p in powers], axis=-1)

        def expression(x):
            monomials = [np.prod([x[k] ** int(e) for k, e in enumerate(p) if e] or [1.0]) for p in powers]
            return ufl.dot(dolfinx.fem.Constant(self.domain.mesh, table), ufl.as_vector(monomials))

        return expression

    def distance(self, stress, dx=None):
        """The energy norm of the exact stress less a UFL `stress` on the problem's mesh."""
        mesh, dim = self.domain.mesh, self.dim
        gap = self.stress - stress
        gap = ufl.as_vector([gap[pair] for pair in VOIGT[dim]])
        left, right = (dolfinx.fem.Constant(mesh, np.linalg.inv(voigt(c))) for c in self.stiffnesses.values())
        density = ufl.dot(gap, ufl.dot(self._on_left * left + (1 - self._on_left) * right, gap))
        return np.sqrt(self.thickness * integrate(density * (dx or ufl.dx(degree=2 * self.top))))

    def errors(self, result):
        """The true errors of the compatible and the equilibrium stress of a result of `analyse`."""
        stress = result.equilibrium.stress_on_mesh(2 * self.top - result.equilibrium.degree)
        return self.distance(result.compatible.stress), self.distance(stress, ufl.dx)

    def _material(self, kind):
        """A material, and its stiffness tensor in this problem's plane."""
        rng, dim = self.rng, self.dim
        if kind == "isotropic":
            modulus, nu = rng.uniform(1, 100), rng.uniform(0, 0.45)
            material, compliance = df.Isotropic(modulus, nu), np.diag([1 + nu] * 3 + [2 + 2 * nu] * 3)
            compliance[:3, :3] -= nu
            stiffness = tensor(np.linalg.inv(compliance / modulus))
        elif kind == "orthotropic":
            (e1, e2, e3, g23, g13, g12), (n12, n13, n23) = rng.uniform(1, 3, 6), rng.uniform(0, 0.2, 3)
            angle = rng.uniform(0, np.pi)
            material = df.Orthotropic(e1, e2, n12, g12, E3=e3, nu13=n13, nu23=n23, G13=g13, G23=g23, angle=angle)
            compliance = np.diag(1 / np.array([e1, e2, e3, g23, g13, g12]))
            compliance[[0, 0, 1], [1, 2, 2]] = compliance[[1, 2, 2], [0, 0, 1]] = -n12 / e1, -n13 / e1, -n23 / e2
            r = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
            stiffness = np.einsum("ia,jb,kc,ld,abcd->ijkl", r, r, r, r, tensor(np.linalg.inv(compliance)))
        else:
            root = rng.normal(size=(6, 6))
            matrix = (root @ root.T + 3 * np.eye(6)) * rng.uniform(1, 10)
            material, stiffness = df.Anisotropic(matrix), tensor(matrix)
        if self.plane == "stress":
            return material, tensor(np.linalg.inv(np.linalg.inv(voigt(stiffness))[np.ix_([0, 1, 5], [0, 1, 5])]))
        return material, stiffness[:dim, :dim, :dim, :dim]

    def _displacement(self, kind, degree):
        """The displacement, the supports, and the faces that are held in every direction."""
        dim = self.dim
        along, across = self._coordinate(0), self._coordinate(1)
        linear, vanishing = self._random(1, (dim,)), self._times(along, self._random(degree - 1, (dim,)))
        if kind == "clamped":
            return vanishing, [df.Fixed("x0")], ["x0"]
        if kind == "prescribed":
            return vanishing + linear, [df.Fixed("x0", self.value(linear))], ["x0"]
        if kind == "partial":
            u = self._times(across, self._random(degree - 1, (dim,)))
            u[..., 0] = vanishing[..., 0]
            value = self.value(linear)
            return u + linear, [df.Fixed("x0", value, components=[0]), df.Fixed("y0", value, components="y")], []
        if kind == "sliding":
            u = self._random(degree, (dim,))
            u[..., 0], u[..., 1] = vanishing[..., 0], self._times(across, self._random(degree - 1, ()))
            return u @ self.transform.T, [df.Sliding(["x0", "y0"])], []
        return self._random(degree, (dim,)), [], []

    def _loadless_stress(self):
        """The stress of an Airy function that vanishes with its slope on the box's sides."""
        one = self._random(0, ()) * 0
        one[(0,) * self.dim] = 1
        along, across = self._coordinate(0), self._coordinate(1)
        bumps = [self._times(c, one - c) for c in (along, across)]
        f, g = (self._times(b, b) for b in bumps)

        def slope(polynomial, axis):
            return sum(self.transform[k, axis] * self._derivative(polynomial, k) for k in range(self.dim))

        entries = {
            (0, 0): self._times(f, slope(slope(g, 1), 1)),
            (1, 1): self._times(slope(slope(f, 0), 0), g),
            (0, 1): -self._times(slope(f, 0), slope(g, 1)),
        }
        entries[1, 0] = entries[0, 1]
        scale = 30 * self.stiffnesses["left"][0, 0, 0, 0]
        return scale * sum(
            np.multiply.outer(p, np.outer(*self.transform.T[list(pair)])) for pair, p in entries.items()
        )

    def _random(self, degree, shape):
        polynomial = self.rng.normal(size=(self.top + 1,) * self.dim + shape)
        polynomial[np.indices((self.top + 1,) * self.dim).sum(axis=0) > degree] = 0
        return polynomial

    def _coordinate(self, axis):
        polynomial = np.zeros((self.top + 1,) * self.dim)
        polynomial[tuple(np.eye(self.dim, dtype=int))] = self.back[axis]
        return polynomial

    def _times(self, scalar, polynomial):
        scalar = scalar.reshape(scalar.shape + (1,) * (polynomial.ndim - self.dim))
        return scipy.signal.convolve(scalar, polynomial, method="direct")[(slice(self.top + 1),) * self.dim]

    def _derivative(self, polynomial, axis):
        padding = [(0, int(k == axis)) for k in range(polynomial.ndim)]
        return np.pad(np.polynomial.polynomial.polyder(polynomial, axis=axis), padding)


def tensor(matrix):
    """The stiffness tensor of a Voigt matrix."""
    dim = 2 if len(matrix) == 3 else 3
    index = np.array([[VOIGT[dim].index((min(i, j), max(i, j))) for j in range(dim)] for i in range(dim)])
    return matrix[index[:, :, None, None], index]


def voigt(stiffness):
    """The Voigt matrix of a stiffness tensor."""
    return np.array([[stiffness[a + b] for b in VOIGT[len(stiffness)]] for a in VOIGT[len(stiffness)]])
