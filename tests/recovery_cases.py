"""The problems of the patch recovery demos."""

import runpy
from pathlib import Path
from types import SimpleNamespace

examples = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "demos" / "_recovery_examples.py")))
