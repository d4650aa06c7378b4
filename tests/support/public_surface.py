"""What a program can depend on. Run it at a release to record that release's `surface.json`."""

import argparse
import ast
import importlib
import inspect
import json
import re
import sys
from pathlib import Path
from types import NoneType

# Behind `token_logprobs`: these modules must go on importing, and their contents may change.
INTERNAL = "lambertloss.kernels"


def parameters(value):
    """In order; "*" marks a keyword-only one, and "=" one with a default."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    named = [p for p in found if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return ["*" * (p.kind is p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in named]


def defaults(value):
    """Those that are plain data, as Python writes them."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {p.name: repr(p.default) for p in found if isinstance(p.default, (bool, int, float, str, tuple, NoneType))}


def defined_names(body, prefix=""):
    for node in body:
        if isinstance(node, (ast.FunctionDef, ast.ClassDef)) and not node.name.startswith("_"):
            yield prefix + node.name
            if isinstance(node, ast.ClassDef):
                yield from defined_names(node.body, f"{node.name}.")
        elif isinstance(node, ast.Assign) and not prefix:
            names = (name.id for target in node.targets for name in ast.walk(target) if isinstance(name, ast.Name))
            yield from (name for name in names if name.isupper() or name.istitle() if not name.startswith("_"))


def look_up(module, name):
    for part in name.split("."):
        module = getattr(module, part)
    return module


def flags():
    from lambertloss.cli import _parser

    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {name: sorted(parser._option_string_actions) for name, parser in commands.choices.items()}


def modules(root):
    surface = {}
    for path in sorted((*root.glob("lambertloss/**/*.py"), *root.glob("benchmarks/**/*.py"))):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        if name == "lambertloss.__main__" or name.endswith(".verl"):  # verl has an environment of its own
            continue
        if re.search(r"\._[a-z]", name):
            continue
        module, public = importlib.import_module(name), name.startswith("lambertloss") and INTERNAL not in name
        names = [*defined_names(ast.parse(path.read_text()).body), *getattr(module, "__all__", ())] if public else []
        surface[name] = {item: " ".join(parameters(look_up(module, item))) for item in names}
    return surface


def all_defaults(surface):
    found = {
        f"{path}:{name}": defaults(look_up(importlib.import_module(path), name))
        for path, names in surface.items()
        for name in names
        if not name.endswith(("Recipe", "LambertConfig"))  # the recipe is recorded apart; the other's are TRL's
    }
    return {name: values for name, values in found.items() if values}


if __name__ == "__main__":
    from lambertloss.trainer.config import Recipe

    surface = modules(Path(sys.argv[1]))
    commands = {name: " ".join(options) for name, options in flags().items()}
    record = {"modules": surface, "defaults": all_defaults(surface), "flags": commands, "recipe": Recipe().model_dump()}
    print(json.dumps(record, indent=1))
