"""The public surface, the direction of imports, and the code in the documentation."""

import ast
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import vbdr
from tests.support import ROOT, output_of, start_python

# A module imports only from its own line or an earlier one.
LAYERS = [
    {"pytree", "numerics", "rowwise", "archive"},
    {"checks", "linalg", "storage"},
    {"data", "families", "bounds"},
    {"block", "predictive"},
    {"engine", "metrics", "datasets"},
    {"gates", "experts"},
    {"models", "extend"},
    {"inference"},
    {"estimator"},
    {"plot"},
]


def describe(name, value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, int)):
        return [f"{name} {[member.name for member in value]}"]
    shown = []
    for parameter in inspect.signature(value).parameters.values():
        default = parameter.default
        if not isinstance(default, str | int | float | range | tuple | type | None):
            default = f"<{type(default).__name__}>"
        shown.append(parameter.replace(annotation=parameter.empty, default=default))
    lines = [f"{name}{inspect.Signature(shown)}"]
    if value is vbdr.DensityRegressor or name.startswith("vbdr.extend."):
        for method, function in inspect.getmembers(value, inspect.isfunction):
            ours = function.__module__.startswith("vbdr") and not method.startswith("_")
            if ours and (method != "replace" or value is vbdr.extend.Pytree):
                lines += describe(f"{name}.{method}", function)
    return lines


def surface(module):
    lines = []
    for name in module.__all__ + ["plot"] * (module is vbdr):
        value = getattr(module, name)
        assert inspect.getdoc(value), name
        lines += (
            surface(value)
            if inspect.ismodule(value)
            else describe(f"{module.__name__}.{name}", value)
        )
    return lines


def test_public_names_and_signatures_are_pinned():
    """Add lines to the file as the interface grows. Released lines keep working."""
    assert surface(vbdr) == (ROOT / "tests" / "fixtures" / "interface.txt").read_text().splitlines()


def test_imports_run_one_way():
    level = {name: index for index, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "vbdr").rglob("[!_]*.py"):
        importer = path.relative_to(ROOT / "vbdr").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("vbdr"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert level[name] <= level[importer], f"{path.name} imports {name}"


IMPORT = """
import sys, jax
before = dict(jax.config.values)
import vbdr
from jax._src import xla_bridge
print([name for name in ("sklearn", "matplotlib", "pandas") if name in sys.modules])
print(xla_bridge.backends_are_initialized())
print(all(jax.config.values[k] == v for k, v in before.items()))
"""


def test_import_is_light_and_changes_nothing():
    assert output_of(start_python(IMPORT))[0].split() == ["[]", "False", "True"]


PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python\n" in page.read_text("utf-8")
]


@pytest.mark.parametrize(
    "page",
    [p if p.name == "README.md" else pytest.param(p, marks=pytest.mark.slow) for p in PAGES],
    ids=lambda p: p.name,
)
@pytest.mark.filterwarnings("default::UserWarning")
def test_documented_code_runs(page, tmp_path, monkeypatch):
    import jax

    monkeypatch.chdir(tmp_path)
    names = {"__name__": "documentation"}
    with jax.numpy_rank_promotion("allow"):
        for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            exec(compile(code, page.name, "exec"), names)
    plt.close("all")
    assert names["vbdr"] is vbdr
