"""The problems of the patch recovery demos."""

import runpy
from pathlib import Path
from types import SimpleNamespace

DEMOS = Path(__file__).parents[1] / "demos"
examples = SimpleNamespace(**runpy.run_path(str(DEMOS / "_recovery_examples.py")))
