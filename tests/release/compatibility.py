"""Finds what would break a program that was written against a release. Each function yields one line for each break.

Additions are no breaks: a new route, option, field, choice or event passes, unless a caller now has to send it.
"""

import enum
import json


class Flow(enum.Flag):
    """Says which way the values of a schema travel, which decides whether it may widen or narrow."""

    # Callers send them, so all that was taken must still be taken.
    IN = enum.auto()
    # Callers read them, so all that was given must still be given, in a type that they know.
    OUT = enum.auto()


_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_FORMS = ("pattern", "format", "contentEncoding")
_JSON_TYPES = {str: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}
_ANY = "any"
# Each type, with those that also take all of its values.
_WIDER = {
    "integer": ("number",),
    "int": ("float",),
    "list": ("Sequence", "Collection", "Iterable"),
    "Sequence": ("Collection", "Iterable"),
    "Collection": ("Iterable",),
    "dict": ("Mapping",),
}


def changed_values(place, old, new):
    """Compares an answer with the one that was recorded. It may have more fields, but nothing else may differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        yield from _each(f"{place}: ", old, new, changed_values)
    elif isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            yield f"{place} had {len(old)} items and now has {len(new)}"
            return
        for index, (old_item, new_item) in enumerate(zip(old, new, strict=True)):
            yield from changed_values(f"{place}[{index}]", old_item, new_item)
    elif old != new or isinstance(old, bool) != isinstance(new, bool):
        yield f"{place} was {_shown(old)} and is now {_shown(new)}"


def breaks(old, new):
    """Compares two descriptions from `surface.describe`."""
    yield from _each("route ", old["routes"], new["routes"], _route)
    yield from _each("route ", old["probes"], new["probes"], changed_values)
    yield from _each("command ", old["commands"], new["commands"], _taken)
    yield from _each("MCP tool ", old["tools"], new["tools"], _taken)
    yield from _taken("settings", old["settings"], new["settings"])
    yield from _each("", old["python"], new["python"], _python_name)
    yield from _each("event ", old["events"], new["events"], _stored)


def _each(prefix, old, new, compare):
    for name in old:
        if name in new:
            yield from compare(f"{prefix}{name}", old[name], new[name])
        else:
            yield f"{prefix}{name} is gone"


def _route(place, old, new):
    if old["is_public"] and not new["is_public"]:
        yield f"{place} now needs a credential"
    if new["body"] and not old["body"]:
        yield from (f"{place} now needs a body" for schema in new["body"].values() if schema.get("required"))
    yield from _taken(place, old["parameters"], new["parameters"])
    yield from _each(f"{place}: body ", old["body"], new["body"], _taken)
    yield from _each(f"{place}: answer ", old["answers"], new["answers"], _answer)


def _answer(place, old, new):
    yield from _each(f"{place} ", old, new, _given)


def _python_name(place, old, new):
    yield from _each(f"{place}: base class ", old.get("bases", {}), new.get("bases", {}), changed_values)
    if "parameters" in old and "parameters" not in new:
        yield f"{place} no longer takes its parameters"
    elif "parameters" in old:
        yield from _taken(place, old["parameters"], new["parameters"])
    yield from _given(place, old.get("gives", {}), new.get("gives", {}))


def _taken(place, old, new):
    yield from _schema(place, old, new, Flow.IN)


def _given(place, old, new):
    yield from _schema(place, old, new, Flow.OUT)


def _stored(place, old, new):
    """Today's code reads the events that a release wrote, and a release's consumers read today's."""
    yield from _schema(place, old, new, Flow.IN | Flow.OUT)


def _schema(place, old, new, flow):
    if Flow.IN in flow and "default" in old and "default" in new and old["default"] != new["default"]:
        yield f"{place} had the default {_shown(old['default'])} and now has {_shown(new['default'])}"
    old_choices, new_choices = _choices(old), _choices(new)
    if Flow.OUT in flow:
        for choice in new_choices:
            if not any(_is_within(choice, each) for each in old_choices):
                yield f"{place} may now be of the type {choice['type']}"
    for choice in old_choices:
        candidates = [each for each in new_choices if _is_within(choice, each)]
        if candidates:
            # Where a union has several objects, the closest is taken to be the same one.
            yield from min((list(_same_type(place, choice, each, flow)) for each in candidates), key=len)
        elif Flow.IN in flow:
            yield f"{place} no longer takes the type {choice['type']}"


def _choices(schema):
    """Returns the members of a union, each with a single `type`. Any other schema is a union of one."""
    if not isinstance(schema, dict):
        return [{"type": _ANY}]
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return [choice for member in members for choice in _choices(member)]
    if "const" in schema:
        schema = schema | {"enum": [schema["const"]]}
    if "type" in schema:
        types = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
        return [schema | {"type": each} for each in types]
    if "enum" in schema:
        by_type = {}
        for value in schema["enum"]:
            by_type.setdefault(_JSON_TYPES[type(value)], []).append(value)
        return [{"type": name, "enum": values} for name, values in by_type.items()]
    return [{"type": _ANY}]


def _is_within(narrow, wide):
    return wide["type"] in (narrow["type"], _ANY, *_WIDER.get(narrow["type"], ()))


def _same_type(place, old, new, flow):
    if new["type"] == _ANY:
        return
    if "enum" in old and "enum" in new:
        yield from (f"{place} has lost the choice {_shown(each)}" for each in old["enum"] if each not in new["enum"])
    if Flow.IN in flow:
        yield from _stricter_rules(place, old, new)
    if Flow.OUT in flow:
        for keyword in ("format", "contentEncoding"):
            if keyword in old and old[keyword] != new.get(keyword):
                yield f"{place} no longer has the {keyword} {old[keyword]}"
    yield from _fields(place, old, new, flow)
    for keyword, suffix in (("items", "[]"), ("additionalProperties", "[]"), ("propertyNames", " (its keys)")):
        old_part, new_part = old.get(keyword), new.get(keyword)
        if old_part is not False and new_part is not False and (old_part or new_part):
            yield from _schema(place + suffix, old_part or {}, new_part or {}, flow)
    old_items, new_items = (dict(enumerate(each.get("prefixItems", ()))) for each in (old, new))
    yield from _each(f"{place}: item ", old_items, new_items, lambda *compared: _schema(*compared, flow))


def _stricter_rules(place, old, new):
    for keyword in (*_LOWER_BOUNDS, *_UPPER_BOUNDS, *_FORMS, "enum"):
        if keyword not in new:
            continue
        if keyword not in old:
            yield f"{place} now has the {keyword} {_shown(new[keyword])}"
        elif (
            (keyword in _LOWER_BOUNDS and new[keyword] > old[keyword])
            or (keyword in _UPPER_BOUNDS and new[keyword] < old[keyword])
            or (keyword in _FORMS and new[keyword] != old[keyword])
        ):
            yield f"{place} had the {keyword} {_shown(old[keyword])} and now has {_shown(new[keyword])}"
    if new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
        yield f"{place} now refuses unknown fields"


def _fields(place, old, new, flow):
    old_fields, new_fields = old.get("properties", {}), new.get("properties", {})
    yield from _each(f"{place}: ", old_fields, new_fields, lambda *compared: _schema(*compared, flow))
    old_required, new_required = set(old.get("required", ())), set(new.get("required", ()))
    if Flow.IN in flow:
        yield from (f"{place}: {name} is now required" for name in sorted(new_required - old_required))
    if Flow.OUT in flow:
        for name in sorted((old_required - new_required) & set(new_fields)):
            yield f"{place}: {name} may now be left out"
    old_order, new_order = old.get("positional", []), new.get("positional", [])
    if new_order[: len(old_order)] != old_order:
        yield f"{place} took ({', '.join(old_order)}) by position and now takes ({', '.join(new_order)})"


def _shown(value):
    text = json.dumps(value, ensure_ascii=False)
    if len(text) > 200:
        return f"{text[:200]}..."
    return text
