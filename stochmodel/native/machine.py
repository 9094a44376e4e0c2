"""Turns a module of LLVM IR into machine code for this processor, in memory."""

from __future__ import annotations

import os
import threading
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import binding

_LOCK = threading.Lock()


@dataclass(frozen=True)
class Processor:
    """What to generate code for. `width` is the number of floats in a vector register."""

    name: str
    features: str
    width: int


@cache
def host() -> Processor:
    """This processor, or the older one of its family that STOCHMODEL_CPU names, such as x86-64."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    if name := os.environ.get("STOCHMODEL_CPU"):
        return Processor(name, "", {"x86-64-v4": 8, "x86-64-v3": 4}.get(name, 2))
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return Processor(binding.get_host_cpu_name(), "", 2)
    width = 8 if features.get("avx512f") else 4 if features.get("avx2") else 2
    return Processor(binding.get_host_cpu_name(), features.flatten(), width)


class MachineCode:
    """A compiled module. Its addresses are valid for as long as this object lives."""

    def __init__(self, module: Any) -> None:
        processor = host()
        with _LOCK:
            target = binding.Target.from_default_triple().create_target_machine(
                cpu=processor.name, features=processor.features, opt=2, jit=True
            )
            self._engine = binding.create_mcjit_compiler(optimised(module, target), target)
            self._engine.finalize_object()

    def address(self, function: str) -> int:
        return int(self._engine.get_function_address(function))


def optimised(module: Any, target: Any) -> Any:
    """The module as LLVM holds it, ready for the code generator of a target machine."""
    parsed = binding.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = target.triple, str(target.target_data)
    # The code is already in its final shape, so a few passes do all that a full pipeline would, sooner.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(parsed, binding.create_pass_builder(target, binding.create_pipeline_tuning_options()))
    return parsed
