"""The package's public names with their arguments. `python tests/released/names.py` prints them for a new release."""

import ast
import inspect
from importlib import import_module
from pathlib import Path

import fringetrack


def arguments(thing):
    """Each one's name, with * before a keyword-only one and = after one that has a default."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return ["*" * (p.kind == p.KEYWORD_ONLY) + p.name + "=" * (p.default is not p.empty) for p in named]


def _defined(body):
    for node in body:
        targets = [node.target] if isinstance(node, ast.AnnAssign) else getattr(node, "targets", [])
        names = [n.id for target in targets for n in ast.walk(target) if isinstance(n, ast.Name)]
        yield from ((name, node) for name in ([node.name] if hasattr(node, "name") else names) if name[0] != "_")


def resolve(path):
    module, _, name = path.partition(":")
    thing = import_module(module)
    for part in filter(None, name.split(".")):
        thing = getattr(thing, part)
    return thing


def public_names():
    root = Path(fringetrack.__file__).parent
    for file in sorted(root.rglob("*.py")):
        parts = [part for part in file.relative_to(root.parent).with_suffix("").parts if part != "__init__"]
        if not any(part.startswith("_") for part in parts):
            for name, node in _defined(ast.parse(file.read_text(encoding="utf-8")).body):
                yield f"{'.'.join(parts)}:{name}"
                methods = [one for one in getattr(node, "body", []) if isinstance(one, ast.FunctionDef)]
                if isinstance(node, ast.ClassDef):
                    yield from (f"{'.'.join(parts)}:{name}.{method}" for method, _ in _defined(methods))


if __name__ == "__main__":
    for path in public_names():
        print(path, *arguments(resolve(path)))
