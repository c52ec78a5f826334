"""Saves a compiled loop as a file, which a later run can call without importing Numba.

Importing Numba takes longer than a small reconstruction. Its own cache needs that import, raises
where no folder is writable, and shares one index between jobs that may race. Here a file holds one
loop's object code, with the wrapper that Numba made for calls from Python. LLVM links it, and two
small extension modules of Numba's supply what the wrapper needs.

This relies on Numba's private names, so after any exception a caller must compile the loop again.
"""

import ctypes
import functools
import hashlib
import json
import os
import sys
from collections.abc import Callable
from typing import Any, cast

from prcli.kernels.loading.libraries import extension, installed_version

_DIGEST_BYTES = 32


@functools.cache
def machine() -> str:
    """Describe the processor, versions and Numba settings that machine code depends on."""
    import llvmlite.binding as llvm

    versions = [installed_version(name) for name in ("numba", "llvmlite")]
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return repr((sys.version, llvm.get_process_triple(), versions, processor, settings))


def packed(result: Any) -> bytes:
    """Serialise a loop that Numba has compiled, as a checksum, a line of JSON and object code."""
    library = result.library
    if result.environment.consts or library.has_dynamic_globals:
        raise ValueError("The loop refers to objects of this process.")
    module = library._final_module
    symbols = (*module.functions, *module.global_variables)
    needed = [each.name for each in symbols if each.is_declaration]
    header = {
        "name": result.fndesc.qualname,
        "wrapper": result.fndesc.llvm_cpython_wrapper_name,
        "environment": result.fndesc.env_name,
        "needs": [name for name in needed if not name.startswith("llvm.")],
    }
    payload: bytes = json.dumps(header).encode() + b"\n" + library._get_compiled_object()
    return hashlib.sha256(payload).digest() + payload


def unpacked(stored: bytes) -> Callable[..., Any]:
    """Link the output of `packed` into this process, and return the loop as a function.

    That function does not check the types of its arguments.
    """
    import llvmlite.binding as llvm

    digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(payload).digest() != digest:
        raise ValueError("The file is damaged.")
    line, _, code = payload.partition(b"\n")
    header, linker, functions = json.loads(line), _linker(), extension("numba._dynfunc")
    if not all(map(llvm.address_of_symbol, header["needs"])):  # LLVM would end the process
        raise ValueError("The loop needs a symbol that only Numba provides.")
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    wrapper = linker.get_function_address(header["wrapper"])
    slot = linker.get_global_value_address(header["environment"])
    if not wrapper or not slot:
        raise ValueError("The object code lacks the loop.")
    environment = functions.Environment({})
    ctypes.c_void_p.from_address(slot).value = id(environment)
    module, kept_alive = sys.modules[__name__], (linker,)
    loop = functions.make_function(module, header["name"], "", wrapper, environment, kept_alive)
    return cast(Callable[..., Any], loop)


@functools.cache
def _linker() -> Any:
    """Return LLVM's JIT linker for this process, with Numba's helper functions registered."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    for name, address in extension("numba._helperlib").c_helpers.items():
        llvm.add_symbol(f"numba_{name}", address)
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target)
