"""Compile a sampler's real source with faults written into it, each behind a switch.

The switch is read at run time, so one compilation serves all of a sampler's faults.
"""

import ast
import inspect
import sys
import types
from contextlib import ExitStack, contextmanager
from typing import NamedTuple
from unittest import mock

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher

from countlab.kernels.pipeline import EntryCompiler

_SWITCH = np.full(1, -1, dtype=np.int64)


class Fault(NamedTuple):
    """The expression `right`, in a compiled function, gives way to `wrong`, which has the same type."""

    function: Dispatcher
    right: str
    wrong: str


@numba.extending.intrinsic
def _switch(typing_context):
    def generate(context, builder, signature, arguments):
        address = context.get_constant(numba.int64, _SWITCH.ctypes.data)
        return builder.load(builder.inttoptr(address, address.type.as_pointer()))

    return numba.int64(), generate


def _uncached_entry(function):
    function.__qualname__ = f"faulty_{function.__qualname__}"
    return numba.njit(function, pipeline_class=EntryCompiler, error_model="numpy", _nrt=True)


class Planter:
    def __init__(self, faults):
        self.faults, self.copies = list(faults), {}

    def _copy(self, compiled):
        """Return a copy with the faults written in, or the function itself if it reaches no fault."""
        if compiled not in self.copies:
            self.copies[compiled] = self._copy_function(compiled)
        return self.copies[compiled]

    def _changed_callees(self, source, names):
        """Return the copies of the compiled functions that the source names, bare or through a module."""
        changed = {}
        for node in ast.walk(ast.parse(source)):
            match node:
                case ast.Name(name) if isinstance(found := names.get(name), Dispatcher):
                    if self._copy(found) is not found:
                        changed[name] = self._copy(found)
                case ast.Attribute(ast.Name(name), key) if inspect.ismodule(module := names.get(name)):
                    found = vars(module).get(key)
                    if isinstance(found, Dispatcher) and self._copy(found) is not found:
                        if name not in changed:
                            changed[name] = types.ModuleType(module.__name__)
                            vars(changed[name]).update(vars(module))
                        setattr(changed[name], key, self._copy(found))
        return changed

    def _copy_function(self, compiled):
        function = compiled.py_func
        source = written = inspect.getsource(function)
        for number, (where, right, wrong) in enumerate(self.faults):
            if where is compiled:
                assert source.count(right) == 1, right
                source = source.replace(right, f"(({wrong}) if _switch() == {number} else ({right}))")
        changed = self._changed_callees(written, function.__globals__)
        if source == written and not changed:
            return compiled
        names = function.__globals__ | changed | {"_switch": _switch, "entry": _uncached_entry}
        exec(source, names)
        return names[function.__name__]

    @contextmanager
    def plant(self, fault, package):
        """Give the samplers in a model's package this fault, or none for None, until the block ends."""
        changes = [
            (module, key, self._copy(value))
            for name, module in list(sys.modules.items())
            for key, value in (vars(module).items() if name.startswith(f"{package}.") else ())
            if isinstance(value, Dispatcher)
        ]
        _SWITCH[0] = self.faults.index(fault) if fault else -1
        with ExitStack() as stack:
            for change in changes:
                stack.enter_context(mock.patch.object(*change))
            yield
