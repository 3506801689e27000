"""The operations that only move an array's elements about."""

from typing import Any

import numpy as np


def _pad(array: np.ndarray, filler: np.ndarray, config: Any) -> np.ndarray | None:
    """`config` says for each axis how many fillers go before, after and between the elements."""
    if any(min(edges) < 0 for edges in config):
        return None
    shape = []
    places = []
    for size, (before, after, between) in zip(array.shape, config, strict=True):
        spread = max(size + (size - 1) * between, 0)
        shape.append(before + spread + after)
        places.append(slice(before, before + spread, between + 1))
    padded = np.full(shape, filler[()])
    padded[tuple(places)] = array
    return padded


def _update(array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray | None:
    if not all(start.item().is_constant for start in starts):
        return None
    room = np.subtract(array.shape, update.shape)
    firsts = np.clip([start.item().detail for start in starts], 0, room)
    updated = array.copy()
    updated[tuple(map(slice, firsts, firsts + update.shape))] = update
    return updated


def rearrange(equation: Any, args: list[np.ndarray]) -> Any:
    """The result of such an operation, or None for any other."""
    params = equation.params
    first = args[0] if args else np.zeros(())
    shape = equation.outvars[0].aval.shape
    match equation.primitive.name:
        case "reshape" | "squeeze" | "expand_dims":
            order = params.get("dimensions") if equation.primitive.name == "reshape" else None
            return (first if order is None else first.transpose(order)).reshape(shape)
        case "broadcast_in_dim":
            own = dict(zip(params["broadcast_dimensions"], first.shape, strict=True))
            return np.broadcast_to(first.reshape([own.get(i, 1) for i in range(len(shape))]), shape)
        case "transpose":
            return first.transpose(params["permutation"])
        case "rev":
            return np.flip(first, params["dimensions"])
        case "concatenate":
            return np.concatenate(args, params["dimension"])
        case "stack":
            return np.stack(args, params["axis"])
        case "unstack":
            return [np.asarray(part, object) for part in np.moveaxis(first, params["axis"], 0)]
        case "split":
            return np.split(first, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "pad":
            return _pad(first, args[1], params["padding_config"])
        case "dynamic_update_slice":
            return _update(*args)
    return None
