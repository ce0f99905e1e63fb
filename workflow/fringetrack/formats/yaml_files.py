"""YAML as people type it: configurations, sidecars and scenarios."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from fringetrack.bundled import DEFAULT_CONFIG
from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._files.decoding import decode
from fringetrack.formats._files.limits import read_bytes
from fringetrack.settings import Settings

M = TypeVar("M", bound=BaseModel)
MOST_YAML_BYTES = 2**22
MOST_ALIASES = 20
_CURLY_QUOTES = str.maketrans("“”‘’", "\"\"''")


class _PlainLoader(yaml.SafeLoader):
    """Leaves scalars as text for pydantic to read, so 012 is not octal, +3:00 not base 60, and `no` not false."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own attribute)
        first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(f"{key.value} is given twice; keep one", line=key.start_mark.line + 1)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def parse_yaml(text: str) -> Any:
    tab_width = min(map(len, re.findall(r"(?m)^ +(?=[^\s#])", text)), default=2)
    text = re.sub(r"(?m)^[ \t]+", lambda indent: indent[0].expandtabs(tab_width), text).replace("\t", " ")
    if len(re.findall(r"[\s\[,]\*\w", text)) > MOST_ALIASES:
        raise InputError(f"it has over {MOST_ALIASES} YAML aliases; write the values out")
    try:
        return yaml.load(text.translate(_CURLY_QUOTES), _PlainLoader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
        raise InputError(
            f"this is not valid YAML ({problem}); check indents, colons and quotes", line=mark and mark.line + 1
        ) from None


def parse_mapping(content: bytes) -> dict[str, Any]:
    """A file's `key: value` pairs, with keys in lower case."""
    given = parse_yaml(decode(content)) if content.strip(b"\0 \t\r\n\xef\xbb\xbf\xff\xfe") else None
    if given is not None and not isinstance(given, dict):
        raise InputError("it should hold `key: value` lines, with a space after each colon")
    return {str(key).strip().lower(): value for key, value in (given or {}).items()}


def validated(model: type[M], given: dict[str, Any]) -> M:
    """The settings, or an error that names each wrong key."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        problems = []
        for problem in error.errors():
            place = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
            message = problem["msg"].removeprefix("Value error, ")
            if problem["type"] not in ("value_error", "missing") and isinstance(problem["input"], str | int | float):
                message += f", not {problem['input']}"
            problems.append(f"{place}: {message}" if place else message)
        raise InputError("; ".join(dict.fromkeys(problems))) from None


def load_model(model: type[M], path: Path, defaults: dict[str, Any] | None = None) -> M:
    try:
        return validated(model, {**(defaults or {}), **parse_mapping(read_bytes(path, MOST_YAML_BYTES))})
    except InputError as error:
        raise ConfigError(str(error.in_file(str(path)))) from None


def load_settings(path: Path | None = None) -> Settings:
    """A configuration, with its paths made absolute. One without an instrument gets the preprint's, whole."""
    stated, path = path is not None, path or DEFAULT_CONFIG
    settings = load_model(Settings, path, {"instrument": parse_mapping(DEFAULT_CONFIG.read_bytes())["instrument"]})
    if not (stated and "instrument" in parse_mapping(path.read_bytes())):
        settings = settings.model_copy(update={"instrument_assumed": True})
    resolved = {
        name: block.model_copy(update={"path": str((path.parent / Path(block.path).expanduser()).resolve())})
        for name, block in (("catalog", settings.catalog), ("calibration", settings.calibration))
        if block.path
    }
    return settings.model_copy(update=resolved)
