"""Two ways to paint the body of a scene: PyVista, and Matplotlib where there is no OpenGL."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba

from dualfem.output.scene import Lines, Scene

#: The direction (3,) towards the light, and the brightness without it and from it.
LIGHT, AMBIENT, DIFFUSE = np.array([-0.15, 0.45, 0.88]), 0.74, 0.3
#: Pixels an inch at which PyVista renders. Matplotlib scales that down, which smooths the lines.
RENDER_DPI = 320

_WINDOW_VARIABLE = "VTK_DEFAULT_OPENGL_WINDOW"
_PROBE = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
print(window.GetClassName() if "OpenGL version" in window.ReportCapabilities() else "")
"""


@cache
def opengl_window() -> str | None:
    """The VTK window class that can render here, if any. A child process tries, since VTK crashes with none."""
    if find_spec("pyvista") is None:
        return None
    try:
        # -P keeps the user's folder off the child's import path.
        command = [sys.executable, "-P", "-c", _PROBE]
        probe = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120)
    except (OSError, subprocess.TimeoutExpired):
        return None
    words = probe.stdout.split()
    return words[-1] if probe.returncode == 0 and words else None


def paint_with_pyvista(axes: Any, scene: Scene, shades: np.ndarray, colour_map: Any) -> None:
    """Render the faces, with `shades` (faces, lattice) from 0 to 1 in `colour_map`, as an image in `axes`."""
    import pyvista

    low, high = scene.bounds()
    # OpenGL computes in single precision, so the body is centred and scaled to a size of about 1.
    centre, size = (low + high) / 2, np.max(high - low)
    pixels = np.maximum(axes.bbox.size / axes.figure.dpi * RENDER_DPI, 2).round().astype(int)
    numbers = scene.triangles + scene.points.shape[1] * np.arange(len(scene.points))[:, None, None]
    body = pyvista.PolyData.from_regular_faces(
        (scene.points.reshape(-1, 3) - centre) / size, numbers.reshape(-1, 3)
    )

    with _chosen_window():
        plotter = pyvista.Plotter(off_screen=True, notebook=False, window_size=pixels.tolist(), lighting="none")
    try:
        plotter.set_background("white")
        plotter.disable_anti_aliasing()
        plotter.add_light(pyvista.Light(position=LIGHT, light_type="scene light"))
        colouring = {"scalars": shades.ravel(), "cmap": colour_map, "n_colors": colour_map.N, "clim": (0, 1)}
        lighting = {"ambient": AMBIENT, "diffuse": DIFFUSE, "specular": 0} if scene.solid else {"lighting": False}
        plotter.add_mesh(body, preference="point", show_scalar_bar=False, **colouring, **lighting)
        for group, lift in ((scene.ghost, -2e-3), (scene.lines, 1e-3)):
            for order, lines in enumerate(group):
                points = (lines.points - centre) / size + [0, 0, lift * (1 + order / 2)]
                numbers = np.arange(points.size // 3).reshape(points.shape[:2])
                cells = np.insert(numbers, 0, numbers.shape[1], axis=1).ravel()
                wires = pyvista.PolyData(points.reshape(-1, 3), lines=cells)
                plotter.add_mesh(
                    wires, color=lines.colour, line_width=lines.width * RENDER_DPI / 72, lighting=False
                )
        plotter.enable_parallel_projection()
        plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = (high - low)[1] / size / 2
        plotter.camera.clipping_range = (1, 3)
        image = plotter.screenshot(transparent_background=False)
    finally:
        plotter.close()
    axes.imshow(image, extent=(low[0], high[0], low[1], high[1]), interpolation="hanning", aspect="auto")


def paint_with_matplotlib(axes: Any, scene: Scene, shades: np.ndarray, colour_map: Any) -> None:
    """The same without OpenGL: flat triangles and pieces of lines, painted from the back to the front."""
    for lines in scene.ghost:
        axes.add_collection(_flat_lines(lines, order=0))
    corners = scene.points[:, scene.triangles].reshape(-1, 3, 3)
    fills = colour_map(shades[:, scene.triangles].mean(axis=2).ravel())
    if not scene.solid:
        axes.add_collection(PolyCollection(corners[:, :, :2], color=fills, linewidths=0.2, rasterized=True))
        for lines in scene.lines:
            # Thinner, because each cell draws its own sides and smoothed lines add up.
            axes.add_collection(_flat_lines(lines, order=2, weight=0.65))
        return
    normals = scene.normals().reshape(-1, 3)
    facing = np.maximum(normals @ LIGHT, 0) / np.maximum(np.linalg.norm(normals, axis=1), np.finfo(float).tiny)
    fills[:, :3] *= np.minimum(AMBIENT + DIFFUSE * facing, 1)[:, None]
    shapes, colours, widths, depths = (
        [corners],
        [fills],
        [np.full(len(fills), 0.2)],
        [corners[:, :, 2].mean(axis=1)],
    )
    for lines in scene.lines:
        starts, ends = lines.points[:, :-1].reshape(-1, 3), lines.points[:, 1:].reshape(-1, 3)
        shapes.append(np.stack([starts, ends, ends], axis=1))
        colours.append(np.tile(to_rgba(lines.colour), (len(starts), 1)))
        widths.append(np.full(len(starts), lines.width))
        # A piece of a line comes in front of the triangles beside it, which are about as large as it is.
        depths.append((starts + ends)[:, 2] / 2 + np.linalg.norm(ends - starts, axis=1))
    order = np.argsort(np.concatenate(depths))
    outlines, colour, width = (np.concatenate(each)[order] for each in (shapes, colours, widths))
    axes.add_collection(PolyCollection(outlines[:, :, :2], color=colour, linewidths=width, rasterized=True))


def _flat_lines(lines: Lines, order: int, weight: float = 1.0) -> Any:
    return LineCollection(
        list(lines.points[:, :, :2]),
        colors=lines.colour,
        linewidths=weight * lines.width,
        zorder=order,
        rasterized=True,
    )


@contextmanager
def _chosen_window() -> Iterator[None]:
    """Have VTK take the window that is known to work, and not complain about a missing screen first."""
    window = None if _WINDOW_VARIABLE in os.environ else opengl_window()
    if window:
        os.environ[_WINDOW_VARIABLE] = window
    try:
        yield
    finally:
        if window:
            del os.environ[_WINDOW_VARIABLE]
