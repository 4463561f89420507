"""Write docs/api.md from the public names' signatures and docstrings: `make docs`.

Griffe reads the source without importing it, so the page is the same with any extras installed.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import griffe

PAGE = Path(__file__).resolve().with_name("api.md")
PACKAGES = ("codec", "formats", "service", "validation")
INTRODUCTION = """\
# API reference

Every public name. Later releases keep these working; anything else, each package's `internal`
module included, may change. `make docs` writes this page from the docstrings, so edit those."""

_WIDTH = 100
# A docstring gives each argument on a line of its own: "name: meaning" or "one, two: meaning".
_ARGUMENT = re.compile(r"^(\w+(?:, \w+)*): ", re.MULTILINE)
_SHOWN_SPECIAL_METHODS = ("__getitem__", "__iter__")


def render() -> str:
    parts = [INTRODUCTION]
    for name in PACKAGES:
        package = griffe.load(name, search_paths=[PAGE.parents[1]], allow_inspection=False)
        parts += [f"## todpack.{name}", _prose(package)]
        for export in map(str, package.exports):
            parts += [f"### {name}.{export}", *_describe(package[export].final_target)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _describe(item: griffe.Object) -> Iterator[str]:
    if item.is_function:
        yield from (_signature(item.name, item.parameters, item.returns), _prose(item))
        return
    # An abstract class is never called, so its constructor is not shown.
    bases = list(map(str, item.bases))
    if "__init__" in item.members and "ABC" not in bases:
        yield _signature(item.name, item["__init__"].parameters)
    yield _prose(item)
    if shown := [f"`{base}`" for base in bases if base != "ABC"]:
        yield f"A subclass of {' and '.join(shown)}."
    members = [member for member in item.members.values() if _is_shown(member, item)]
    yield "\n".join(_attribute(member) for member in members if member.is_attribute)
    for method in (member for member in members if member.is_function):
        yield f"#### {item.name}.{_escaped(method.name)}"
        yield from _describe(method)


def _is_shown(member: griffe.Object, owner: griffe.Object) -> bool:
    if member.name.startswith("_"):
        return member.name in _SHOWN_SPECIAL_METHODS
    if member.is_function or member.docstring or "property" in member.labels:
        return True
    # A dataclass's fields are in its signature already.
    return bool(member.annotation) and "dataclass" not in owner.labels


def _attribute(member: griffe.Attribute) -> str:
    annotation = f": {member.annotation}" if member.annotation else ""
    return " ".join([f"- `.{member.name}{annotation}`", *_prose(member).split()])


def _signature(name: str, parameters: griffe.Parameters, returns: object = None) -> str:
    kinds, parts = griffe.ParameterKind, []
    for parameter in parameters:
        if parameter.name in ("self", "cls"):
            continue
        if parameter.kind is kinds.keyword_only and not any(p.startswith("*") for p in parts):
            parts.append("*")
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(parameter.kind, "")
        part = f"{stars}{parameter.name}: {parameter.annotation}"
        parts.append(
            part if stars or parameter.default is None else f"{part} = {parameter.default}"
        )
    end = ")" if returns is None else f") -> {returns}"
    text = f"{name}({', '.join(parts)}{end}"
    if len(text) > _WIDTH:
        text = "\n".join([f"{name}(", *(f"    {part}," for part in parts), end])
    return f"```\n{text}\n```"


def _prose(item: griffe.Object) -> str:
    """The docstring as Markdown, with its arguments, attributes and errors as lists."""
    if not item.docstring:
        return ""
    sections = item.docstring.parse(
        "google", warnings=False, returns_multiple_items=False, returns_named_value=False
    )
    return "\n\n".join(map(_section, sections))


def _section(section: griffe.DocstringSection) -> str:
    if section.kind is griffe.DocstringSectionKind.text:
        return "\n\n".join(
            _ARGUMENT.sub(r"- `\1`: ", text) if _ARGUMENT.match(text) else text
            for text in map(_escaped, section.value.split("\n\n"))
        )
    entries = [(one, _escaped(" ".join(one.description.split()))) for one in section.value]
    if section.kind is griffe.DocstringSectionKind.returns:
        return f"**Returns:** {entries[0][1]}"
    lines = [f"- `{getattr(one, 'name', one.annotation)}`: {text}" for one, text in entries]
    return "\n".join([f"**{section.kind.value.capitalize()}**", "", *lines])


def _escaped(text: str) -> str:
    """Outside code spans, what Markdown would take for emphasis or HTML."""
    return re.sub(r"(`[^`]*`)|\*|<(?=\w)|__", lambda m: m[1] or re.sub("(.)", r"\\\1", m[0]), text)


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
