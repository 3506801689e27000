"""The public interface as plain data, so that a release's can be stored and compared."""

import inspect
import tomllib

import jaxmag as jm


def parameters_of(function):
    """Each one's name, whether it may be given by position, and its default if that is plain."""
    return [
        [p.name, p.kind != p.KEYWORD_ONLY, repr(p.default) if is_plain(p.default) else "?"]
        for p in inspect.signature(function).parameters.values()
    ]


def is_plain(value):
    return value is None or isinstance(value, str | int | float)


def settings_in(table, prefix=""):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from settings_in(value, f"{prefix}{key}.")
        elif key != "format_version":
            yield f"{prefix}{key}", value


def describe_interface():
    calls = {}
    for name in jm.__all__:
        public = getattr(jm, name)
        if inspect.isfunction(public):
            calls[name] = parameters_of(public)
        elif inspect.isclass(public):
            calls[name] = []
            for method, value in vars(public).items():
                if inspect.isfunction(value) and not method.startswith("_"):
                    calls[f"{name}.{method}"] = parameters_of(value)
    defaults = dict(settings_in(tomllib.loads(jm.Experiment().to_toml())))
    return {"calls": calls, "defaults": defaults}
