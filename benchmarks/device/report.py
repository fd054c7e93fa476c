"""The report's text, written a line at a time."""


class Report:
    """Markdown, for the terminal and for a file."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.failures, self._path = folder, [], folder / "report.md"
        self._path.write_text("")

    def write(self, *lines):
        print(*lines, sep="\n", flush=True)
        with self._path.open("a", encoding="utf-8") as file:
            print(*lines, sep="\n", file=file)

    def table(self, title, note, *header):
        self.write("", f"## {title}", "", note, "")
        self.row(*header)
        self.row(*["---"] * len(header))
        self._title, self._width = title, len(header)

    def row(self, *cells):
        self.write("| " + " | ".join(str(cell).replace("|", "/") for cell in cells) + " |")

    def failed(self, name, reason, *cells):
        self.failures.append(f"{self._title}, {name}: {reason}")
        self.row(name, *cells, *[""] * (self._width - 2 - len(cells)), f"FAILED: {reason}")
