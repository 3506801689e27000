"""Names for all that decides an experiment's numbers."""

import hashlib

import equinox as eqx
import numpy as np

from jaxmag.core.ownership import is_built_in
from jaxmag.model.inspection.digests import digest_part
from jaxmag.model.parts.base import rewrites_built_in

from .beliefs import resolved_parts
from .layout import follows_another
from .paths import section_names, section_of, section_settings
from .sections import Sections

_NAME_LENGTH = 24  # hexadecimal digits; saved checkpoints have such names


def _digest_settings(experiment: Sections) -> "hashlib._Hash":
    """Defaults are left out, so that the digest outlives a release that adds a setting."""
    digest = hashlib.sha256(" ".join(experiment.cells.names).encode())
    for section in section_names(experiment):
        module = section_of(experiment, section)
        for name, field in sorted(section_settings(experiment, section).items()):
            value = getattr(module, name)
            default = None if follows_another(section) else field.default
            if eqx.is_array(value):
                digest.update(f"{section}.{name}".encode() + np.asarray(value).tobytes())
            elif value != default and " at 0x" not in repr(value):
                digest.update(f"{section}.{name}={value!r}".encode(errors="replace"))
    return digest


def identify(experiment: Sections, *, rules: bool = True) -> str:
    """A name that covers the settings, what users' parts compute, and their own derivatives."""
    digest = _digest_settings(experiment)
    for section, part in resolved_parts(experiment).items():
        if section in ("field", "filter.field", "control"):
            digest.update(part.kind.encode())
        # The first release had only these two, and did not name them. Its names must still hold.
        elif part.kind not in ("orientation", "ekf"):
            digest.update(f"{section}.kind={part.kind}".encode())
        if not is_built_in(part):
            digest.update(digest_part(part, experiment.run.duration, rules=rules).encode())
        if rewrites_built_in(part):  # a checkpoint without this mark ran the built-in equations
            digest.update(b"rewritten")
    return digest.hexdigest()[:_NAME_LENGTH]


def _version_one_name(experiment: Sections) -> str | None:
    """It took in the bytecode of users' methods. None for kinds that did not exist yet."""
    kinds = (experiment.sensor.kind, experiment.filter.sensor.kind, experiment.filter.kind)
    if kinds != ("orientation", "orientation", "ekf"):
        return None
    digest = _digest_settings(experiment)
    for part in (experiment.field, experiment.filter.field, experiment.control):
        if is_built_in(part):
            digest.update(part.kind.encode())
            continue
        digest.update(type(part).__name__.encode())
        for name in ("initial", "drift", "noise", "law"):
            method = getattr(type(part), name, None)
            code = getattr(method, "__code__", None)
            if code:
                constants = [c for c in code.co_consts if not hasattr(c, "co_code")]
                digest.update(code.co_code + repr((code.co_names, constants)).encode())
    return digest.hexdigest()[:_NAME_LENGTH]


def checkpoint_names(experiment: Sections) -> tuple[str, ...]:
    """The name under which a run is saved, and then those under which earlier releases saved it."""
    without_rules = identify(experiment, rules=False)
    return identify(experiment), without_rules, _version_one_name(experiment) or without_rules
