"""What the kernels need to know of the processor that they are compiled for."""

import llvmlite.binding
import numba


def _features() -> str:
    chosen = numba.config.CPU_FEATURES
    return str(llvmlite.binding.get_host_cpu_features().flatten() if chosen is None else chosen)


# With AVX-512 a vector is one register. Elsewhere the kernels are arranged for the 16 half-size registers of AVX2.
WIDE = "+avx512f" in _features()
