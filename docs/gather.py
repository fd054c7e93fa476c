"""Collects the site's sources in `build/manual`: the pages, the reference and the gallery.

The pages are also read as plain Markdown, so their links follow the repository's folders. Those
that leave `docs/` are mapped here, and Sphinx checks them all.
"""

import base64
import inspect
import json
import re
import shutil
from pathlib import Path

import vbdr
from vbdr.extend import ScalarDistribution
from vbdr.inference.checked import Quality
from vbdr.inference.draws import Draws
from vbdr.inference.table import Summary
from vbdr.predictive.vector import VectorDistribution

ROOT = Path(__file__).resolve().parents[1]
TARGET = ROOT / "build" / "manual"
ORDER = """
choosing inference core models neural guide responses trust gallery extending scaling
mathematics api reference benchmarks saving changelog contributing
"""
LINKS = {
    "docs/": "",
    "notebooks/": "gallery.md",
    "CHANGELOG.md": "changelog.md",
    "README.md": "index.md",
}


def page(source, name, children=()):
    def mapped(match):
        link = match[1].removeprefix("../")
        prefix = next((prefix for prefix in LINKS if link.startswith(prefix)), None)
        return f"]({LINKS[prefix]}{link.removeprefix(prefix)})" if prefix else match[0]

    text = re.sub(r"\]\(([^)]+)\)", mapped, source.read_text("utf-8"))
    text = text.replace("```py\n", "```python\n")
    (TARGET / name).parent.mkdir(exist_ok=True)
    (TARGET / name).write_text(text + contents(children) if children else text, "utf-8")


def entry(path, value):
    if inspect.ismodule(value):
        return f".. automodule:: {value.__name__}\n   :members:\n"
    if not inspect.isclass(value):
        return f".. autofunction:: {path}\n"
    routing = ", ".join(name for name in dir(value) if name.endswith("_request"))
    members = {
        vbdr.DensityRegressor: f":members:\n   :exclude-members: {routing}",
        ScalarDistribution: ":members:\n   :inherited-members: Pytree\n   :undoc-members:",
        vbdr.PPCAMixture: ":members: transform, reconstruct",
        vbdr.Data: ":members: from_formula, like, replace, num_groups, group_labels",
    }
    whole = value in (Summary, vbdr.Status, VectorDistribution) or (
        ".extend." in path and value is not vbdr.extend.Pytree
    )
    return f".. autoclass:: {path}\n   {members.get(value, ':members:' * whole)}\n"


def reference():
    public = {name: getattr(vbdr, name) for name in [*vbdr.__all__, "plot"]}
    modules = {name: value for name, value in public.items() if inspect.ismodule(value)}
    own = {f"vbdr.{name}": value for name, value in public.items() if name not in modules}
    by_place = lambda *classes: {f"{cls.__module__}.{cls.__name__}": cls for cls in classes}
    estimator = {"vbdr.DensityRegressor": own.pop("vbdr.DensityRegressor")}
    sections = {
        "Functions": {path: value for path, value in own.items() if not inspect.isclass(value)},
        "Data, models and results": {p: v for p, v in own.items() if inspect.isclass(v)},
        "Distributions of a vector": by_place(VectorDistribution),
        "Draws and tables": by_place(Draws, Quality, Summary),
        "The estimator": estimator,
    }
    for name, module in modules.items():
        sections[f"vbdr.{name}"] = {f"vbdr.{name}.{n}": getattr(module, n) for n in module.__all__}
    lines = ["Reference\n=========\n"]
    for title, entries in sections.items():
        lines += [f"{title}\n{'-' * len(title)}\n"]
        lines += [f".. automodule:: {title}\n"] * title.startswith("vbdr.")
        lines += [entry(*pair) for pair in entries.items()]
    (TARGET / "reference.rst").write_text("\n".join(lines), "utf-8")


def gallery():
    cards, names = (
        [],
        sorted((p.stem for p in ROOT.glob("notebooks/*.py")), key=lambda n: int(n.split("_")[0])),
    )
    for name in names:
        cells = json.loads(
            Path(shutil.copy(ROOT / f"build/notebooks/{name}.ipynb", TARGET)).read_bytes()
        )["cells"]
        outputs = (output.get("data", {}) for cell in cells for output in cell.get("outputs", ()))
        picture = next(output["image/png"] for output in outputs if "image/png" in output)
        (TARGET / f"{name}.png").write_bytes(base64.b64decode("".join(picture)))
        title = "".join(cells[0]["source"]).splitlines()[0].lstrip("# ")
        cards.append(f"[![]({name}.png) {title}]({name}.ipynb)")
    grid = "\n\n".join(["```{container} gallery", *cards, "```"])
    (TARGET / "gallery.md").write_text(f"# Gallery\n\n{grid}\n{contents(names)}", "utf-8")


def contents(names):
    return "\n".join(["\n```{toctree}", ":hidden:", *names, "```\n"])


if __name__ == "__main__":
    shutil.rmtree(TARGET, ignore_errors=True)
    shutil.copytree(
        ROOT / "docs", TARGET, ignore=lambda _, names: [n for n in names if not n.endswith(".png")]
    )
    for source in (ROOT / "docs").rglob("*.md"):
        # A page owns the folder of its name, and lists those pages in the order that it links them.
        children = re.findall(rf"\]\(({source.stem}/[\w-]+)\.md\)", source.read_text("utf-8"))
        page(source, source.relative_to(ROOT / "docs"), children)
    page(ROOT / "README.md", "index.md", ORDER.split())
    page(ROOT / "CHANGELOG.md", "changelog.md")
    reference()
    gallery()
