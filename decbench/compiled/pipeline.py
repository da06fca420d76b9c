"""A leaner version of Numba's compiler pipeline, which makes equally fast code in about half the time.

It saves time in five ways:

- Named tuples are passed by pointer, and only the fields that a function uses are loaded. Numba passes every field of
  every array as an argument of its own, and copies all of them at each use.
- Code is optimised once, as part of the kernel that calls it. Numba optimises a function again at every level of the
  calls, and makes machine code of each level.
- Loops of unknown length are not unrolled. Most are short or use vectors already, so that only makes more code.
- The type of an operator's result is inferred once for each combination of argument types.
- Passes that have nothing to do in a function are skipped.

None of this reaches a user's own Numba code. The two lasting hooks, at the end of the file, pass everything but the
package's own named tuples and files on to Numba, and all other changes last only while a kernel is compiled.

This module is built on Numba's private classes. Only `internals.py` imports it, and checks that it works.
"""

import operator
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from llvmlite import binding
from llvmlite import ir as llvm_ir
from numba.core import cgutils, compiler, ir, lowering, typed_passes, types, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import register_pass
from numba.core.datamodel import default_manager
from numba.core.registry import cpu_target

_OPERATORS = {len, range, *(value for value in vars(operator).values() if callable(value))}
_STORED_KIND = "object with symbols"

_operator_signatures: dict[Any, Any] = {}
_compiled_helpers: dict[Any, Any] = {}


class SeparateCompiler(compiler.Compiler):
    """Numba's own pipeline, with a separate store for its helpers.

    Numba keeps one compiled copy of each helper, with the options of its first caller. With a store of their own, the
    kernels cannot hand their fast-math or their lack of a runtime on to a user's function.
    """

    def compile_extra(self, function: Any) -> Any:
        self.state.targetctx.cached_internal_func = _compiled_helpers
        with _replaced(cpu_target.target_context, "cached_internal_func", _compiled_helpers):
            return super().compile_extra(function)


class LeanCompiler(SeparateCompiler):
    """The pipeline, for the option `pipeline_class` of `numba.njit`."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        library = _InnerLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        with _replaced(types.Function, "get_call_type", _remembered_call_type):
            return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        if self.state.flags.auto_parallel.enabled:
            return [pipeline]
        skipped = {typed_passes.AnnotateTypes}
        if not any(isinstance(constant, CodeType) for constant in self.state.func_id.code.co_consts):
            skipped.add(untyped_passes.InlineClosureLikes)
        if not self.state.flags.nrt:  # These rewrites fuse expressions that allocate arrays.
            skipped.add(typed_passes.NopythonRewrites)
        pipeline.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in skipped
        ]
        pipeline.finalize()
        return [pipeline]


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute in Numba's compiler. Its lock is held, so no other thread's compilation sees that."""
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


_infer_call_type = types.Function.get_call_type


def _remembered_call_type(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    if keywords or function.typing_key not in _OPERATORS:
        return _infer_call_type(function, context, arguments, keywords)
    key = (function, *arguments)
    if key in _operator_signatures:
        return _operator_signatures[key]
    signature = _infer_call_type(function, context, arguments, keywords)
    # An implementation written in Python is compiled for the caller's options, so it cannot be reused.
    if signature is not None and function.get_impl_key(signature) is function.typing_key:
        _operator_signatures[key] = signature
    return signature


class _ByPointer:
    """The calling convention of the package's named tuples. A value that was loaded remembers its `address`."""

    def get_argument_type(self: Any) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return getattr(value, "address", None) or cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, pointer: Any) -> Any:
        return _load_with_address(builder, pointer)


def _load_with_address(builder: Any, pointer: Any) -> Any:
    value = builder.load(pointer)
    value.address = pointer
    return value


def _is_passed_by_pointer(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple) and kind.instance_class.__module__.startswith("decbench.")


class _Lowering(lowering.Lower):
    """Gives no stack slot and no reference count to a variable that only ever holds an argument, or a field of one."""

    def init(self) -> None:
        super().init()
        assignments = (each for block in self.blocks.values() for each in block.find_insts(ir.Assign))
        self._assignment_counts = Counter(assignment.target.name for assignment in assignments)
        self._labels = {id(block): label for label, block in self.blocks.items()}
        self._invariants: dict[str, Any] = {}
        self._fields: dict[tuple[int, int], Any] = {}

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value in self._invariants:
            return
        if isinstance(inst, ir.Assign):
            name = inst.target.name
            if self._assignment_counts[name] == 1 and name not in self.varmap:
                value, kind = self._invariant(inst.value)
                if kind == self.typeof(name):
                    self._invariants[name] = value
                    return
        super().lower_inst(inst)

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        jumps_back = any(target <= self._labels[id(block)] for target in block.terminator.get_targets())
        if jumps_back:
            self.builder.block.terminator.set_metadata("llvm.loop", _no_runtime_unrolling(self.module))

    def loadvar(self, name: str) -> Any:
        return self._invariants[name] if name in self._invariants else super().loadvar(name)

    def _invariant(self, source: Any) -> tuple[Any, Any]:
        """The value and type of an expression, if they are known on entry to the function."""
        if isinstance(source, ir.Arg):
            return self.fnargs[source.index], self.fndesc.argtypes[source.index]
        operation = source.op if isinstance(source, ir.Expr) else None
        variable = source.value if operation in ("getattr", "static_getitem", "exhaust_iter") else source
        if not (isinstance(variable, ir.Var) and variable.name in self._invariants):
            return None, None
        value = self._invariants[variable.name]
        kind = self.typeof(variable.name)
        if operation is None:
            return value, kind
        if not _is_passed_by_pointer(kind):
            return None, None
        if operation == "exhaust_iter":
            return value, kind
        wanted = source.attr if operation == "getattr" else source.index
        for index, field in enumerate(kind.fields):
            if wanted in (index, field):
                return self._field(value, index), kind[index]
        return None, None

    def _field(self, named_tuple: Any, index: int) -> Any:
        key = id(named_tuple), index
        if key not in self._fields:
            with self.builder.goto_entry_block():
                pointer = cgutils.gep_inbounds(self.builder, named_tuple.address, 0, index)
                self._fields[key] = _load_with_address(self.builder, pointer)
        return self._fields[key]


def _no_runtime_unrolling(module: Any) -> Any:
    """LLVM's metadata for one loop. Its first operand has to be the node itself."""
    option = module.add_metadata([llvm_ir.MetaDataString(module, "llvm.loop.unroll.runtime.disable")])
    loop = llvm_ir.MDValue(module, [option], name=str(len(module.metadata)))
    loop.operands = (loop, option)
    return loop


@register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):
    _name = "decbench_lowering"
    lowering_class = _Lowering


class _KernelLibrary(JITCodeLibrary):
    """The LLVM code of a kernel that Python calls."""

    _stored_bitcode: bytes | None = None

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # It only unpacks Python's arguments, so it is not worth optimising.
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy up, since the full optimisation follows."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        # This lets LLVM drop the unused environments, each of which would import a module when the kernel is loaded.
        for variable in _environments(self._final_module):
            variable.linkage = "linkonce_odr"
        super()._optimize_final_module()

    def serialize_using_object_code(self) -> Any:
        """Add the names that the code defines, so that loading it need not parse the bitcode."""
        name, _, (machine_code, bitcode) = super().serialize_using_object_code()
        symbols = (*self._final_module.functions, *self._final_module.global_variables)
        defined = {symbol.name for symbol in symbols if not symbol.is_declaration}
        return name, _STORED_KIND, (machine_code, bitcode, defined)

    def _get_module_for_linking(self) -> Any:
        if self._stored_bitcode:
            self._shared_module = binding.parse_bitcode(self._stored_bitcode)
            self._stored_bitcode = None
        return super()._get_module_for_linking()


class _InnerLibrary(_KernelLibrary):
    """The LLVM code of a function that only kernels call."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        # The JIT gets only the variables that Numba looks up. Otherwise callers would bind to unoptimised functions.
        code: Any = vars(self)["_final_module"]
        self._variables = binding.parse_assembly("\n".join(map(str, _environments(code))))
        self._final_module = self._variables
        super()._finalize_final_module()
        self._final_module = code


def _environments(module: Any) -> list[Any]:
    """Numba gives each function a variable that points to its Python module and constants."""
    return [variable for variable in module.global_variables if "NumbaEnv" in variable.name]


def _register_calling_convention(tuple_kind: type) -> None:
    usual = default_manager._handlers[tuple_kind]
    by_pointer = type(usual.__name__, (_ByPointer, usual), {})

    def make_model(manager: Any, kind: Any) -> Any:
        model = by_pointer if _is_passed_by_pointer(kind) else usual
        return model(manager, kind)

    default_manager.register(tuple_kind, make_model)


def _register_loader() -> None:
    codegen = cpu_target.target_context.codegen()
    usual = codegen.unserialize_library

    def load(stored: Any) -> Any:
        name, kind, content = stored
        if kind != _STORED_KIND:
            return usual(stored)
        machine_code, bitcode, symbols = content
        library = _KernelLibrary(codegen, name)
        library._stored_bitcode = bitcode
        library.enable_object_caching()
        library._set_compiled_object(machine_code)
        library._finalize_final_module()
        codegen._engine._defined_symbols |= symbols
        return library

    codegen.unserialize_library = load


_register_calling_convention(types.NamedTuple)
_register_calling_convention(types.NamedUniTuple)
_register_loader()
