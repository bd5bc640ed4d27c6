"""Two digests of a trainer that goes by value, by which to tell whether it has changed.

A pickle is no canonical form: an object's caches change its bytes while its meaning stays. So an
equal `whole_digest` proves that a trainer is the same, and only another `plain_digest` proves that
it is not. Between the two, nobody can tell.
"""

import hashlib
import sys
import types
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property, partial
from pathlib import PurePath
from typing import Any, TypeVar

import cloudpickle
import numpy as np

from mfgym import by_value
from mfgym.errors import is_sequence
from mfgym.problem import Problem

# Bytecode and the layout of a pickle depend on these.
MADE_WITH = f"{sys.implementation.cache_tag} {cloudpickle.__version__} {np.__version__}"
_CODE = (
    *(type, types.FunctionType, types.BuiltinFunctionType, types.MethodType, types.CodeType),
    *(types.CellType, types.ModuleType, partial, property, staticmethod, classmethod),
    *(cached_property, by_value.CACHED_FUNCTION, by_value.NamespaceOf),
)
_VALUES = (np.ndarray, np.generic, np.dtype, complex, range, slice, Enum, PurePath, Problem)


def whole_digest(value: Any) -> str:
    """It changes with the user's code and with anything that this refers to."""
    return _WholePickler().digest(value)


def plain_digest(value: Any) -> str:
    """It changes only with the user's code, and with its numbers, texts, arrays and containers."""
    return _PlainPickler().digest(value)


class _WholePickler(by_value.Pickler):
    """It leaves out what is known to differ between two processes with the same code and values."""

    def digest(self, value: Any) -> str:
        return hashlib.sha256(self.dumps(value)).hexdigest()

    def persistent_id(self, value: Any) -> Any:
        if type(value) in (str, bytes):  # whether two equal ones are one object does not matter
            return hashlib.sha256(repr(value).encode()).hexdigest()
        if type(value) in (set, frozenset):
            return sorted(type(self)().digest(member) for member in value)
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):  # its own pickle holds an address
            return [value.detach().cpu().double().numpy()]
        return super().persistent_id(value)

    def reducer_override(self, value: Any) -> Any:
        if type(value) is types.CodeType:  # a notebook gives a cell a new file in each kernel
            placeless = value.replace(co_filename="", co_firstlineno=1, co_linetable=b"")
            return self.dispatch_table[types.CodeType](placeless)
        if isinstance(value, TypeVar):  # which cloudpickle numbers at random
            return _as(value.__name__)
        if (config := _as_written(value)) is not None:
            may_refer_upward = "${" in repr(config)
            return _as(config, _as_written(value._get_root()) if may_refer_upward else None)
        reduced = super().reducer_override(value)
        if type(value) is types.FunctionType and isinstance(reduced, tuple):
            _, attributes = reduced[2]
            attributes.pop("_cloudpickle_submodules", None)  # those imported so far
        if by_value.is_class_by_value(value, reduced):
            members, _ = reduced[2]
            members.pop("__firstlineno__", None)
        return reduced


class _PlainPickler(_WholePickler):
    """Of a library's object it keeps the class, and of the user's own the public attributes too."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CODE + _VALUES):
            reduced = super().reducer_override(value)
            if by_value.is_class_by_value(value, reduced):
                members, _ = reduced[2]
                for name in [name for name in members if name[:2] == "__"]:
                    if not callable(members[name]):  # Python and libraries keep records there
                        del members[name]
            return reduced
        kind = type(value)
        if (config := _as_written(value)) is not None:
            return _as(config)
        if isinstance(value, Mapping):
            return _as(kind, list(value.items()))
        if is_sequence(value):
            return _as(kind, list(value))
        is_record = is_dataclass(value) or isinstance(value, Namespace | types.SimpleNamespace)
        if not (is_record or kind.__module__ in self.modules):
            return _as(kind)
        attributes = {
            name: each
            for name, each in getattr(value, "__dict__", {}).items()
            if name[0] != "_" and not isinstance(getattr(kind, name, None), cached_property)
        }
        return _as(kind, attributes)


def _as(*parts: Any) -> tuple[Any, ...]:
    """A reduction that holds these parts. They are its state, so they may refer back to it."""
    return list, (), parts


def _as_written(value: Any) -> Any:
    """An OmegaConf config, as Hydra gives, without what it has looked up; None for all else."""
    omegaconf = sys.modules.get("omegaconf")
    if omegaconf is None or not omegaconf.OmegaConf.is_config(value):
        return None
    return omegaconf.OmegaConf.to_container(value, resolve=False)
