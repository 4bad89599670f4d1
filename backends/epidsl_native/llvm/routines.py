"""Annotated Python functions as native functions, and annotated classes as records in memory."""

from __future__ import annotations

import ctypes
import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, Self

from epidsl_native.llvm import machine
from epidsl_native.llvm.control import give
from epidsl_native.llvm.text import FIELD_ACCESS, Module, assign, current, define, emit
from epidsl_native.llvm.values import INT, POINTER, REAL, Code, Int, Value, call, constant, declare

_C_TYPES = {REAL: ctypes.c_double, INT: ctypes.c_int64, POINTER: ctypes.c_void_p, "void": None}


class Record:
    """A pointer to fields of 8 bytes each, which a subclass lists as annotations."""

    def __init__(self, text: str) -> None:
        self.__dict__["text"] = text

    def __str__(self) -> str:
        return f"ptr {self.text}"

    def __getattr__(self, name: str) -> Any:
        address, hint = self._field(name)
        return _wrap(hint, assign(f"load {_kind(hint)}, ptr {address}, {FIELD_ACCESS}"))

    def __setattr__(self, name: str, value: Any) -> None:
        address, hint = self._field(name)
        emit(f"store {constant(value, _kind(hint))}, ptr {address}, {FIELD_ACCESS}")

    def _field(self, name: str) -> tuple[str, Any]:
        position, hint = self.fields()[name]
        return assign(f"getelementptr i64, {self}, i64 {position}"), hint

    @classmethod
    @functools.cache
    def fields(cls) -> dict[str, tuple[int, Any]]:
        hints = typing.get_type_hints(cls, include_extras=True)
        return {name: (position, hint) for position, (name, hint) in enumerate(hints.items())}

    @classmethod
    @functools.cache
    def structure(cls) -> Any:
        """The ctypes class with the same fields, for records that Python owns."""
        fields = [(name, _C_TYPES[_kind(hint)]) for name, (_, hint) in cls.fields().items()]
        return type(cls.__name__, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})

    @classmethod
    def at(cls, address: Int) -> Self:
        return cls(assign(f"inttoptr {address} to ptr"))


class Routine:
    """Calling it writes a call. A private one is also written into each module that calls it."""

    def __init__(self, write: Callable[..., Any], is_shared: bool) -> None:
        self._write, self._is_shared = write, is_shared
        self.name = f"{write.__module__.rpartition('.')[2]}.{write.__name__}"

    def __call__(self, *arguments: Any) -> Any:
        module = current().module
        parameters, returns = self._signature
        if self._is_shared:
            module.imports[self.name] = self
            declare(self.name, _kind(returns), [_kind(hint) for hint in parameters])
        elif self.name not in module.parts:
            self._define(module, "internal")
        return self._call(f"@{self.name}", arguments)

    def call_at(self, code: Code, *arguments: Any) -> Any:
        """Call it by an address that is given later, so that it is compiled only if needed."""
        return self._call(code.text, arguments)

    @functools.cached_property
    def address(self) -> int:
        module = Module()
        self._define(module, "")
        library = machine.load(module, [self.name], machine.Effort.FULL)
        _loaded.append(library)
        return library[self.name]

    @functools.cached_property
    def from_python(self) -> Callable[..., Any]:
        """The routine for Python to call. It runs without the GIL."""
        parameters, returns = self._signature
        types: list[Any] = [_C_TYPES[_kind(hint)] for hint in (returns, *parameters)]
        return ctypes.CFUNCTYPE(*types)(self.address)

    @functools.cached_property
    def _signature(self) -> tuple[list[Any], Any]:
        hints = inspect.get_annotations(self._write, eval_str=True)
        returns = hints.pop("return")
        return list(hints.values()), returns

    def _call(self, target: str, arguments: tuple[Any, ...]) -> Any:
        parameters, returns = self._signature
        given = [constant(x, _kind(hint)) for x, hint in zip(arguments, parameters, strict=True)]
        result = call(target, _kind(returns), given)
        return None if returns is None else _wrap(returns, result)

    def _define(self, module: Module, linkage: str) -> None:
        parameters, returns = self._signature
        arguments = [_wrap(hint, f"%a{number}") for number, hint in enumerate(parameters)]
        listed = ", ".join(map(str, arguments))
        with define(module, self.name, listed, _kind(returns), linkage):
            if (result := self._write(*arguments)) is not None:
                give(result)


_loaded: list[Any] = []


def routine(write: Callable[..., Any]) -> Routine:
    return Routine(write, is_shared=False)


def shared(write: Callable[..., Any]) -> Routine:
    """A routine that is compiled by itself, once, when something first needs its address."""
    return Routine(write, is_shared=True)


def _kind(hint: Any) -> str:
    return "void" if hint is None else getattr(hint, "__metadata__", (POINTER,))[0]


def _wrap(hint: Any, text: str) -> Any:
    return Value(_kind(hint), text) if hasattr(hint, "__metadata__") else hint(text)
