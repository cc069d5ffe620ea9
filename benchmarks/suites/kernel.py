"""One step of the filter against the usual ways to apply the Hamiltonian, and against a roofline.

    ./run python -m benchmarks kernel

The step is the whole of it: kinetic energy, potential, projectors, recurrence and ghost update,
on one group of orbitals of the 14-atom aluminium cluster at order 6. The sweep by elements is the
kernel of other meshes. The other baselines apply only the local Hamiltonian. Run it on one rank of
an idle machine.
"""

from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.harness.results import cell, note, table
from benchmarks.inner import kernel


def main(parser):
    parser.parse_args()
    threadpool_limits(1)
    hamiltonian, bounds, rivals = kernel.cluster_hamiltonian(), [], []
    steps = {dtype: kernel.filter_step(hamiltonian, dtype) for dtype in ("float32", "float64")}
    baselines = {
        "assembled PETSc matrix": kernel.assembled_step(),
        "dense element matrices": kernel.dense_element_step(hamiltonian.space),
    }
    for dtype, seconds in steps.items():
        rate, bandwidth, flops, traffic = kernel.roofline(hamiltonian, dtype)
        least, bound = max((flops / rate, "arithmetic"), (traffic / bandwidth, "memory"))
        share = cell(least / seconds, ".0%")
        bounds += [
            [dtype, rate / 1e9, bandwidth / 1e9, flops, traffic, seconds * 1e9, bound, share]
        ]
        swept = {"sweep by elements": kernel.filter_step(kernel.by_elements(hamiltonian), dtype)}
        rivals += [[name, dtype, t * 1e9, t / seconds] for name, t in (swept | baselines).items()]
    header = ["Precision", "GEMM (Gflop/s)", "Memory (GB/s)", "Flops", "Bytes", "Time (ns)"]
    table("One step, for each value", [*header, "Bound", "Share of the bound"], bounds)
    table("Other ways", ["Way", "Against", "Time (ns)", "Over the step's (×)"], rivals)
    kernels = {library.get("architecture") for library in threadpool_info()} - {None}
    ratio = steps["float64"] / steps["float32"]
    note(f"float32 is {ratio:.2f}× as fast as float64. BLAS kernels: {', '.join(kernels)}.")
