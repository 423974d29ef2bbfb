"""The Stokes problem the paper's way, as a black box: Gmsh meshes each shape, scikit-fem solves it.

The script checks that model against `problems.stokes_shape`, then samples it on two workers.

    apt-get install libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1
    pip install -e ".[gmsh]"
    python -m experiments.stokes_gmsh
"""

import argparse

import gmsh
import numpy as np
import skfem

from experiments.helpers import stokes_fem

TOLERANCE = 0.003
# Sides of the inner and outer polygons: multiples of 4, so that each has vertices on the axes.
INNER_SIDES, OUTER_SIDES = 320, 128
CELL_SIZE = 0.15


def mesh_annulus(q: np.ndarray) -> skfem.MeshTri:
    """Triangles between the two walls, one surface a quadrant so that none crosses an axis."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", CELL_SIZE)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        geo = gmsh.model.geo
        angles = np.linspace(0, 2 * np.pi, INNER_SIDES, endpoint=False)
        inner_ends, inner_arcs = _add_wall(stokes_fem.radius(q, angles))
        outer_ends, outer_arcs = _add_wall(np.full(OUTER_SIDES, stokes_fem.OUTER_RADIUS))
        spokes = [geo.addLine(a, b) for a, b in zip(inner_ends, outer_ends, strict=True)]
        for j in range(4):
            back = [-line for line in reversed(inner_arcs[j])]
            loop = [spokes[j], *outer_arcs[j], -spokes[(j + 1) % 4], *back]
            geo.addPlaneSurface([geo.addCurveLoop(loop)])
        geo.synchronize()
        gmsh.model.mesh.generate(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        _, corners = gmsh.model.mesh.getElementsByType(
            gmsh.model.mesh.getElementType("Triangle", 1)
        )
    finally:
        gmsh.finalize()
    order = np.argsort(tags)
    points = coordinates.reshape(-1, 3)[order, :2]
    triangles = np.searchsorted(tags[order], corners).reshape(-1, 3)
    return skfem.MeshTri(points.T.copy(), triangles.T.copy())


def _add_wall(radii: np.ndarray) -> tuple[list[int], list[list[int]]]:
    """Add a polygon. Return its vertices on the axes, and its sides by quadrant."""
    geo, n = gmsh.model.geo, len(radii)
    vertices = radii * np.exp(2j * np.pi * np.arange(n) / n)
    points = [geo.addPoint(z.real, z.imag, 0) for z in vertices]
    sides = [geo.addLine(points[j], points[(j + 1) % n]) for j in range(n)]
    return points[:: n // 4], np.reshape(sides, (4, -1)).tolist()


def forward(q: np.ndarray) -> np.ndarray:
    """The scalar's variance by quadrant, from 320 Fourier coefficients."""
    return stokes_fem.quadrant_variance(mesh_annulus(np.asarray(q, float)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Sample the Stokes problem through Gmsh.")
    parser.add_argument("--num-steps", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()

    # Imported here so that workers, which load this module for `forward`, do not load JAX.
    import jax

    import jaxmp
    from jaxmp.problems.stokes.problem import stokes_shape

    twin = stokes_shape()
    shapes_key, chain_key = jax.random.split(jax.random.key(0))
    for q in [twin.prior.mean, *twin.prior.sample(shapes_key, (5,))]:
        values = forward(np.asarray(q))
        difference = np.abs(values - np.asarray(twin.forward(q))).max()
        print(f"Gmsh gives {values.round(4)}, within {difference:.4f} of stokes_shape")
        if not difference <= TOLERANCE:
            raise SystemExit(f"The two models differ by more than {TOLERANCE}.")

    model = jaxmp.black_box(forward, workers=options.workers)
    problem = jaxmp.InverseProblem(model, twin.prior, twin.data, twin.noise_std)
    sampler = jaxmp.mpcn(problem.loglikelihood, problem.prior, num_proposals=8, rho=0.917)
    result = jaxmp.sample(chain_key, sampler, num_steps=options.num_steps, num_warmup=0)
    print(f"Acceptance rate: {np.mean(result.acceptance_rate):.2f}")
    print(f"Enclosed areas: {np.asarray(twin.enclosed_area(result.draws[0])).round(2)}")


if __name__ == "__main__":
    main()
