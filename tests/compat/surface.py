"""Lists the public surface of whichever mpproxy is imported, for record.py and for the tests.

Each function maps items to their traits. `needs` is what a caller must give, and may not grow.
"""

import dataclasses
import dis
import inspect
import json
from types import NoneType
from typing import Literal, get_args, get_origin

from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

import mpproxy.client
import mpproxy.policy
from tests.compat import internals
from tests.compat.release import HOST, root_command

# Programs are handed these, and do not make them.
_NOT_CONSTRUCTED = "Claims", "Response"
_SPECIAL_METHODS = "__init__", "__len__", "__aiter__", "__aenter__", "__aexit__"
# The other labels take their values from the configuration, the version or the machine.
_FIXED_LABELS = "outcome", "verdict", "reason", "role", "le", "queue"
_BLOCK = {"targets": ["203.0.113.99"], "site": HOST, "for": "1h", "reason": "a test"}
_READ = (
    *("/", "/dashboard.js", "/dashboard.css", "/healthz", "/metrics", "/api/v1/status"),
    *(f"/api/v1/history?site={HOST}", "/api/v1/why?address=127.1.0.1", "/api/v1/blocks"),
    *("/api/v1/why?address=192.0.2.7", "/api/v1/why?address=nonsense"),
)
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string"}


def commands(release):
    items = _command(root_command(), "mpproxy")
    return dict(items) | {f"mpproxy example {name}": {} for name in release.output("example")}


def _command(command, path):
    context = command.context_class(command, **command.context_settings)
    declared = inspect.signature(command.callback).parameters if command.callback else {}
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    needs, items = [], []
    for parameter in command.params:
        names = parameter.opts + parameter.secondary_opts
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        needs += names[:1] * parameter.required
        traits = _parameter(parameter, declared[parameter.name].annotation)
        for name in names:
            sets = {"sets": name in parameter.opts} if traits.get("type") == "bool" else {}
            items.append((f"{path} {name}", traits | sets))
    yield path, {"needs": needs, "help": sorted(context.help_option_names)}
    yield from items
    for name in getattr(command, "commands", ()):
        # As a run finds it, since a group may be loaded only then.
        yield from _command(command.resolve_command(context, [name])[1], f"{path} {name}")


def _parameter(parameter, hint):
    traits = _choices(hint) or {"type": next(_leaves(hint)).__name__}
    if not parameter.required:
        traits["default"] = _plain(parameter.default)
    if parameter.multiple or parameter.nargs == -1:
        traits["repeats"] = True
    for trait, name in (("least", "min"), ("most", "max")):
        if (bound := getattr(parameter, name, None)) is not None:
            traits[trait] = bound
    return traits


def settings(_):
    """A default that is computed is not here. The effective settings of a file have it."""
    return dict(
        item
        for model, kind in internals.KINDS.items()
        for item in _section(model, f"{kind}.yaml", " ")
    )


def _section(model, path, separator="."):
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    yield f"{path}{separator}*", {"needs": [n for n, f in fields.items() if f.is_required()]}
    for name, field in fields.items():
        traits = _choices(field.annotation)
        if not (field.is_required() or field.default_factory):
            traits["default"] = _plain(field.default)
        for trait, side in (("least", "ge"), ("most", "le")):
            for constraint in field.metadata:
                if hasattr(constraint, side):
                    traits[trait] = getattr(constraint, side)
        yield f"{path}{separator}{name}", traits
        for inner in _leaves(field.annotation):
            if isinstance(inner, type) and issubclass(inner, BaseModel):
                each = ".NAME" if get_origin(field.annotation) is dict else ""
                yield from _section(inner, f"{path}{separator}{name}{each}")


def _leaves(hint):
    """What a type is made of, inside any lists, unions and annotations."""
    if get_origin(hint) is Literal or not get_args(hint):
        yield from [hint] * (hint is not NoneType)
    else:
        for argument in get_args(hint):
            yield from _leaves(argument)


def _choices(hint):
    literals = [leaf for leaf in _leaves(hint) if get_origin(leaf) is Literal]
    return {"choices": list(get_args(literals[0]))} if literals else {}


def _plain(value):
    return json.loads(json.dumps(value, default=str))


def python(_):
    items = {}
    for module in (mpproxy.policy, mpproxy.client):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            items |= _class(thing, path) if inspect.isclass(thing) else _function(thing, path)
    return items


def _class(kind, path):
    public = {*mpproxy.policy.__all__, *mpproxy.client.__all__, "Exception"}
    bases = [base.__name__ for base in kind.__mro__[1:] if base.__name__ in public]
    items = {path: {"bases": bases, "needs": sorted(getattr(kind, "__abstractmethods__", ()))}}
    attributes = (
        [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for base in (base for base in reversed(kind.__mro__) if base.__module__.startswith("mpproxy")):
        for name, member in vars(base).items():
            if not inspect.isfunction(member):
                attributes.append(name)
                continue
            if name == "__init__":
                steps = dis.get_instructions(member)
                attributes += [step.argval for step in steps if step.opname == "STORE_ATTR"]
            is_public = name in _SPECIAL_METHODS or not name.startswith("_")
            if is_public and not (name == "__init__" and kind.__name__ in _NOT_CONSTRUCTED):
                items |= _function(getattr(kind, name), f"{path}.{name}")
    return items | {f"{path}.{name}": {} for name in attributes if not name.startswith("_")}


def _function(function, path):
    items, needs = {}, []
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(given, 1):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        traits = items[f"{path}({parameter.name})"] = {}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            traits["position"] = position
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            traits["by_name"] = True
        if parameter.default is parameter.empty:
            needs.append(parameter.name)
        else:
            traits["default"] = _plain(parameter.default)
    return {path: {"async": inspect.iscoroutinefunction(function), "needs": needs}} | items


def labels(_):
    """A daemon shows most of these only once they have happened."""
    pages = internals.ERROR_PAGES
    return (
        {f"outcome {n}": {"status": pages[n][0]} if n in pages else {} for n in internals.OUTCOMES}
        | {f"registration check {check}": {} for check in internals.Check}
        | {f"ContextError.cause {cause}": {} for cause in internals.CAUSES}
    )


def metrics(deployment):
    items = {}
    for role in ("mbox", "chm"):
        for family in text_string_to_metric_families(deployment.admin(role, "/metrics").body):
            for sample in family.samples:
                name = f"{role} {sample.name}"
                items[name] = {"type": family.type, "labels": " ".join(sorted(sample.labels))}
                items |= {
                    f"{name} {label}={value}": {}
                    for label, value in sample.labels.items()
                    # Only root may read NFQUEUE's drops.
                    if label in _FIXED_LABELS and not value.startswith("nfqueue")
                }
    return items


def routes(deployment):
    """The admin listeners' and the front end's, with the keys of each answer that is JSON."""
    answers = {}
    for role in ("mbox", "chm"):
        for method, target, order in (
            ("POST", "/api/v1/blocks", _BLOCK),
            *(("GET", target, None) for target in _READ),
            *(("HEAD", target, None) for target in _READ if role == "mbox"),
            ("DELETE", "/api/v1/blocks", {"targets": _BLOCK["targets"], "site": HOST}),
        ):
            answers[f"{role} {method} {target}"] = deployment.admin(role, target, method, order)
    upload = json.loads(
        (deployment.release.stored / "files/registrations/AS64500.json").read_text()
    )
    credential = (deployment.release.folder / "credential").read_text().strip()
    for method, step, *options in (
        ("GET", "share?nonsense"),
        ("GET", "arrive?nonsense"),
        ("POST", "pseudonym", "-H", f"Authorization: Bearer {credential}"),
        ("POST", "registration", "-d", upload["uploads"][0]),
        ("GET", "registration"),
    ):
        target = f"/.well-known/mpproxy/{step}"
        answers[f"front end {method} {target}"] = deployment.visit(target, "-X", method, *options)
    items = {}
    for name, answer in answers.items():
        items[name] = {"status": answer.status, "type": answer.content_type.partition(";")[0]}
        if items[name]["type"] == "application/json" and " HEAD " not in name:
            _add_keys(items, f"{name} ", json.loads(answer.body))
    return items


def _add_keys(items, path, value):
    if isinstance(value, list):
        for each in value:
            _add_keys(items, f"{path}[]", each)
    # The keys of `packets_refused` are the reasons that have occurred.
    elif isinstance(value, dict) and not path.endswith(".packets_refused"):
        for key, each in value.items():
            items.setdefault(f"{path}.{key}", {})
            _add_keys(items, f"{path}.{key}", each)
    elif type(value) in _JSON_TYPES:
        items[path] = {"type": _JSON_TYPES[type(value)]}


STATIC = commands, settings, python, labels
LIVE = metrics, routes
