"""Redraws the README's picture from its first example: `python docs/pictures.py`."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    plt.rcParams["figure.figsize"] = 7, 3
    exec(re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.S)[0])
    plt.savefig(DOCS / "core.png", dpi=100)
