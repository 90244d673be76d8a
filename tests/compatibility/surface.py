"""Prints the public names, signatures, flags and config keys of whichever version is imported."""

import argparse
import inspect
import json
import typing
from importlib import import_module

import icp_transforms
from icp_transforms import sklearn
from icp_transforms.cli.main import COMMANDS
from icp_transforms.jobs.config import Config
from icp_transforms.transforms import yaml_providers


def parameters(function):
    """Each one's default, and its position if it can be given by position."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            found[each.name] = {"default": repr(each.default)}
            if each.kind is each.POSITIONAL_OR_KEYWORD:
                found[each.name]["position"] = position
    return found


def describe(thing):
    if not inspect.isclass(thing):
        return parameters(thing)
    members = {"bases": {base.__name__: True for base in thing.__mro__ if is_public(base)}}
    own_classes = [base for base in thing.__mro__ if base.__module__.startswith("icp_transforms")]
    for name in dir(thing):
        member = getattr(thing, name, None)
        is_ours = str(getattr(member, "__module__", "")).startswith("icp_transforms")
        if name == "__init__" and thing.__name__ in ("Calibrator", "Intervals"):
            continue  # Users never call these two.
        if not name.startswith("_") or name == "__init__":
            if inspect.isroutine(member) and is_ours and name != "expand":
                members[name] = parameters(member)
            elif any(name in vars(base) for base in own_classes):
                members[name] = {}
    return members


def is_public(base):
    return not base.__module__.startswith("icp_transforms") or base.__name__ in PUBLIC


def value_counts(nargs):
    """How many values a flag takes. One that took a single value may come to take several."""
    counts = {None: [1], "?": [0, 1], "+": [1, 2, 3], "*": [0, 1, 2, 3]}.get(nargs, [nargs])
    return {f"takes {count}": True for count in counts}


def flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"icp_transforms.cli.{command.replace('-', '_')}").add_arguments(parser)
    return {
        name: value_counts(action.nargs) | ({} if action.required else {"optional": True})
        for action in parser._actions
        for name in action.option_strings
    }


def keys(model):
    found = {}
    for name, field in model.model_fields.items():
        found[name] = {} if field.is_required() else {"optional": True}
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if hasattr(kind, "model_fields"):
                found[name]["keys"] = keys(kind)
    return found


PUBLIC = {
    name: getattr(module, name) for module in (icp_transforms, sklearn) for name in module.__all__
}

if __name__ == "__main__":
    providers = [each.__name__ for each in yaml_providers.Fit.__base__.__subclasses__()]
    surface = {
        "python": {name: describe(thing) for name, thing in PUBLIC.items()},
        "yaml": dict.fromkeys(providers, True),
        "flags": {command: flags(command) for command in COMMANDS},
        "config": keys(Config),
    }
    print(json.dumps(surface))
