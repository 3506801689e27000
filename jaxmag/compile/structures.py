"""The structure of a result as JSON, so that a cache needs no pickle."""

import dataclasses
import importlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmag.core.settings import copy_with


def encode_structure(tree: PyTree) -> Any:
    """Its leaves keep only their shapes and types. Raises TypeError for a class of a user's."""
    kind: Any = type(tree)
    if tree is None:
        return None
    if isinstance(tree, np.dtype):
        return {"dtype": tree.name}
    if kind in (tuple, list):
        return {kind.__name__: list(map(encode_structure, tree))}
    if isinstance(tree, dict):  # by axis
        return {"dict": {key: encode_structure(value) for key, value in tree.items()}}
    if kind.__module__.startswith("jaxmag."):
        if isinstance(tree, tuple):
            names = kind._fields
        else:
            names = [field.name for field in dataclasses.fields(tree)]
        fields = {name: encode_structure(getattr(tree, name)) for name in names}
        return {"class": [kind.__module__, kind.__name__], "fields": fields}
    if hasattr(tree, "shape"):
        return {"shape": list(tree.shape), "dtype": np.dtype(tree.dtype).name}
    raise TypeError(f"{kind} has no structure.")


def decode_structure(structure: Any) -> PyTree:
    match structure:
        case {"shape": shape, "dtype": dtype}:
            return jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
        case {"dtype": dtype}:
            return np.dtype(dtype)
        case {"tuple": parts}:
            return tuple(map(decode_structure, parts))
        case {"list": parts}:
            return list(map(decode_structure, parts))
        case {"dict": parts}:
            return {key: decode_structure(value) for key, value in parts.items()}
        case {"class": [module, name], "fields": fields} if module.startswith("jaxmag."):
            kind = getattr(importlib.import_module(module), name)
            values = {key: decode_structure(value) for key, value in fields.items()}
            if issubclass(kind, eqx.Module):
                return copy_with(kind, values)
            return kind._make(values.values())
    return None
