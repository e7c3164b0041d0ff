"""Edits of Python source that address definitions by name, and keep the rest as it is."""

import ast
import re


class Mismatch(Exception):
    """A file does not hold what an edit expects."""


class Source:
    """The text of a module. Names are dotted, as in ``"Class.method"``."""

    def __init__(self, path):
        self.path, self.text = path, path.read_text("utf-8")

    def node(self, name):
        node = ast.parse(self.text)
        for part in filter(None, name.split(".")):
            node = next((n for n in node.body if getattr(n, "name", None) == part), None)
            if node is None:
                raise Mismatch(f"{self.path} does not define {name}")
        return node

    def _split(self, name):
        """Return the text before, of and after a definition or, for "", the module."""
        if not name:
            return "", self.text, ""
        node, lines = self.node(name), self.text.splitlines(keepends=True)
        start = min(each.lineno for each in (node, *node.decorator_list)) - 1
        parts = lines[:start], lines[start : node.end_lineno], lines[node.end_lineno :]
        return tuple("".join(part) for part in parts)

    def __getitem__(self, name):
        return self._split(name)[1]

    def __setitem__(self, name, text):
        before, _, after = self._split(name)
        self.text = before + text + after

    def substitute(self, name, pattern, replacement, count=1):
        """Replace a pattern in a definition, where it must occur so many times."""
        self[name], found = re.subn(pattern, replacement, self[name], flags=re.MULTILINE)
        if found != count:
            raise Mismatch(
                f"{self.path}: {name} has {pattern!r} {found} times, not {count}"
            )

    def flip_signs(self, name, followed_by, count):
        """Swap plus and minus wherever a pattern follows them."""
        opposite = {"+": "-", "-": "+"}
        self.substitute(name, f"[+-](?= {followed_by})", lambda m: opposite[m[0]], count)

    def insert(self, line, text):
        """Insert text after a line, counted from 1."""
        lines = self.text.splitlines(keepends=True)
        self.text = "".join([*lines[:line], text, *lines[line:]])

    def add_imports(self, text):
        kinds = ast.Import, ast.ImportFrom
        last = [node for node in self.node("").body if isinstance(node, kinds)][-1]
        self.insert(last.end_lineno, text)

    def merge(self, other):
        """Add the imports and functions of another module, and its classes' methods.

        A class there lists its new methods, each after a stub of the method that it is
        to follow. An import from the module itself only declares a name.
        """
        for node in other.node("").body:
            if isinstance(node, ast.ClassDef):
                for before, method in zip(node.body[::2], node.body[1::2], strict=True):
                    new = other[f"{node.name}.{method.name}"]
                    self[f"{node.name}.{before.name}"] += "\n" + new
            elif isinstance(node, ast.FunctionDef):
                self.text += "\n\n" + other[node.name]
            elif getattr(node, "module", None) != self.path.stem:
                self.add_imports(ast.unparse(node) + "\n")

    def strip_annotations(self):
        """Remove the type annotations, and the declarations that are nothing else."""
        data = self.text.encode()  # Columns count bytes.
        starts = [0, *(match.end() for match in re.finditer(b"\n", data))]

        def span(mark, annotation):
            start = starts[annotation.lineno - 1] + annotation.col_offset
            end = starts[annotation.end_lineno - 1] + annotation.end_col_offset
            return data.rindex(mark, 0, start), end

        cuts = []
        for node in ast.walk(ast.parse(data)):
            if isinstance(node, ast.AnnAssign) and node.value is None:
                cuts.append((starts[node.lineno - 1], starts[node.end_lineno]))
            elif getattr(node, "annotation", None):
                cuts.append(span(b":", node.annotation))
            elif getattr(node, "returns", None):
                cuts.append(span(b" ->", node.returns))
        for start, end in sorted(cuts, reverse=True):
            data = data[:start] + data[end:]
        self.text = data.decode()
