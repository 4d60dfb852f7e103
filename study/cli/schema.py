"""`fbr schema`: the keys of a problem file, for an editor or for the manual, from their one description."""

import json
from collections.abc import Iterator
from typing import Annotated, get_args

import typer
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import CoreSchema

from fbr_core.basics.problem import PUBLISHED
from fbr_core.basics.schema import Schema
from fbr_core.formulas.problem import FormulaProblem
from fbr_core.portfolio.problems.problem import PortfolioProblem

KINDS = (PortfolioProblem, FormulaProblem)


class _AsPeopleTypeIt(GenerateJsonSchema):
    """A number may be text, as 5% is, and any key may be null."""

    def float_schema(self, schema: CoreSchema) -> JsonSchemaValue:
        return {"type": ["number", "string"]}

    def default_schema(self, schema: CoreSchema) -> JsonSchemaValue:
        return {"anyOf": [self.generate_inner(schema["schema"]), {"type": "null"}]}

    def field_title_should_be_set(self, schema: object) -> bool:
        return False


def json_schema() -> JsonSchemaValue:
    _, found = models_json_schema([(one, "validation") for one in KINDS], schema_generator=_AsPeopleTypeIt)
    for one in KINDS:
        own = found["$defs"][one.__name__]
        own["properties"][PUBLISHED] = {"description": "Published values, which a study shows beside its own"}
        del own["description"]
    portfolio, formulas = ({"$ref": f"#/$defs/{one.__name__}"} for one in KINDS)
    is_in_formulas = {"properties": {"kind": {"const": "stopping"}}, "required": ["kind"]}
    choice = {"if": is_in_formulas, "then": formulas, "else": portfolio}
    return {"$schema": GenerateJsonSchema.schema_dialect, "title": "A problem of fbr-dgm", **choice, **found}


def _parts(annotation: object) -> Iterator[type[Schema]]:
    if isinstance(annotation, type) and issubclass(annotation, Schema):
        yield annotation
    for inner in get_args(annotation):
        yield from _parts(inner)


def _tables(keys: type[Schema], title: str, seen: set[type[Schema]]) -> Iterator[str]:
    seen.add(keys)
    rows = (f"| `{key}` | {meaning} |" for key, meaning in keys.described_keys().items())
    yield "\n".join([title, "", "| Key | Meaning |", "|---|---|", *rows, ""])
    for name, field in keys.model_fields.items():
        for part in (part for part in _parts(field.annotation) if part not in seen):
            yield from _tables(part, f"### Under each name in `{name}`", seen)


def keys_page() -> str:
    titles = ("## Investment and retirement", "## A problem in formulas")
    tables = [table for one, title in zip(KINDS, titles, strict=True) for table in _tables(one, title, set())]
    return "\n".join(["# The keys of a problem\n\n`fbr schema --markdown` writes this page.\n", *tables])


def schema(markdown: Annotated[bool, typer.Option("--markdown", help="As a page for people.")] = False) -> None:
    """Print the JSON Schema of a problem file, with which an editor completes and checks one."""
    print(keys_page() if markdown else json.dumps(json_schema(), indent=1) + "\n", end="")
