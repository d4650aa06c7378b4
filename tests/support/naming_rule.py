"""The linter of the naming rule: an underscore means private to its file, and what is exported is in the manual."""

import ast
import json
import re
import sys
from pathlib import Path

PACKAGES = ("lambertloss", "benchmarks")
DOCUMENTED = re.compile(r"lambertloss/(__init__|theory|reference|integrations/[a-z]\w*)\.py")
# Libraries' own names, which a file of ours happens to define too.
FOREIGN = {"_replace", "_asdict", "_fields", "_modules"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name != "_"


def defined_in(tree):
    """Every name that a file gives to a function, class, variable, attribute or parameter."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)):
            names.add(node.name)
        elif isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self":
            names.add(node.attr)
    return set(filter(is_private, names))


def used_in(tree):
    """The line and name of each import from our packages, attribute and keyword argument."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(PACKAGES):
            yield from ((node.lineno, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield node.lineno, node.attr
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.lineno, node.arg


def exported_by(tree):
    for node in tree.body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return ast.literal_eval(node.value)
    return []


def promised_names(root):
    """Those in the manual's code, and those that a release offered."""
    pages = [root / "README.md", *root.glob("docs/*.md")]
    code = " ".join(span for page in pages for span in re.findall(r"```.*?```|`[^`]+`", page.read_text(), re.DOTALL))
    surfaces = (json.loads(file.read_text())["modules"] for file in root.glob("tests/releases/*/surface.json"))
    released = {name for surface in surfaces for names in surface.values() for name in names}
    return released | set(re.findall(r"\w+", code))


def faults(root):
    files = sorted(file for package in PACKAGES for file in root.glob(f"{package}/**/*.py"))
    trees = {file.relative_to(root): ast.parse(file.read_text()) for file in files}
    own = {file: defined_in(tree) for file, tree in trees.items()}
    ours, promised = set().union(*own.values()) - FOREIGN, promised_names(root)
    for file, tree in trees.items():
        if any(map(is_private, file.with_suffix("").parts)):
            yield f"{file}: no module's name begins with an underscore"
        for line, name in used_in(tree):
            if name in ours and name not in own[file]:
                yield f"{file}:{line}: {name} is private to another file; take its underscore off"
        if not DOCUMENTED.fullmatch(file.as_posix()):
            continue
        if not exported_by(tree):
            yield f"{file}: a documented module needs an __all__"
        for name in exported_by(tree):
            if name not in promised:
                yield f"{file}: __all__ exports {name}, which the manual does not list"


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(__file__).parents[2])) or 0)
