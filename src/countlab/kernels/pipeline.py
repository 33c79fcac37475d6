"""Make two changes to how numba drives LLVM. They lean on its internals, hence the cap on its version.

numba optimises and assembles every function together with all that it calls, so a deep call tree
is compiled many times over. Here that happens once, in the function that Python calls. And loops
are not unrolled: ours run two or three times, and unrolling them costs more than they do.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _EntryLibrary(JITCodeLibrary):
    """This library optimises a function together with all that it calls, and unrolls no loop."""

    def _run(self, target: Any, manager: str) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_unrolling, options.loop_vectorization = False, True
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = getattr(builder, manager)()
        passes.add_refprune_pass()
        passes.run(target, builder)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                self._run(function, "getFunctionPassManager")

    def _optimize_final_module(self) -> None:
        # Once private, a callee loses the many arguments that it does not use.
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = "internal"
        self._run(self._final_module, "getModulePassManager")


class _KernelLibrary(_EntryLibrary):
    """This library holds code for callers to link, and never makes machine code of its own."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class EntryCompiler(Compiler):
    library_class = _EntryLibrary

    def __init__(self, typing_context: Any, target_context: Any, library: Any, *others: Any):
        library = self.library_class(target_context.codegen(), "countlab")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *others)


class KernelCompiler(EntryCompiler):
    library_class = _KernelLibrary
