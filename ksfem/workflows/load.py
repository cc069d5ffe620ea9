"""`ksfem.load`: the result of a finished folder."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from ksfem.errors import InputError
from ksfem.output import checkpoint, writer
from ksfem.output.folder import LOG
from ksfem.planning.accuracy import GPA
from ksfem.planning.discretisation import Discretisation
from ksfem.result import MeshEstimate, Result
from ksfem.scf.loop import iterate
from ksfem.util.parallel import on_root
from ksfem.util.timing import Stopwatch
from ksfem.workflows.converge import start
from ksfem.workflows.earlier import Earlier

# The fields of a `Result`, and their keys in the report.
KEYS = {
    **{name: name for name in ("converged", "advice", "solver", "eigensolver")},
    **{name: name for name in ("n_dofs", "n_states", "history")},
    **{name: name for name in ("magnetization", "occupations", "peak_memory_mb")},
    **{name: name for name in ("functions_per_cell", "overlap_condition")},
    **{name: f"{name}_ha" for name in ("energy", "free_energy", "fermi_levels", "eigenvalues")},
    **{name: f"{name}_ha" for name in ("homo", "lumo", "truncation_error")},
    "kpoint_error": "kpoint_error_ha",
    "upper_bounds_from": "upper_bounds_from",
    **{name: f"{name}_s" for name in ("timings", "steps")},
}
ARRAYS = {"forces": "forces_ha_per_bohr", "charges": "charges_e", "moments": "moments"}
ARRAYS |= {"stress": "stress_gpa", "bands": "bands_ha", "work_functions": "work_functions_ha"}
ARRAYS |= {"edge_kpoints": "edge_kpoints"}


def load(folder: str | os.PathLike[str], comm: MPI.Comm, **changes: Any) -> Result:
    """The result with the report's numbers, and fields from one filter step on the checkpoint."""
    earlier = Earlier.at(folder, comm)
    file, report = earlier.checkpoint(), earlier.report
    problem = earlier.problem(file, **changes).with_settled_mesh()
    others, external = checkpoint.differences(file, problem), "external potential"
    is_other = file.header[external] != checkpoint.external_fingerprint(problem)
    if is_other and external not in (*others, *file.header["unrecorded"]):
        others.append(external)
    if others:
        raise InputError(
            f"the run in {folder} differs in: {', '.join(others)}. A folder holds neither "
            "functions nor pseudopotential files, so give load the same keywords for them."
        )
    grid, stopwatch = Discretisation.of(problem), Stopwatch()
    system, state = start(problem, grid, stopwatch, lambda _: checkpoint.load(file, grid.space))
    density, residual = state.densities, state.residual
    last = next(iterate(system, state, problem.criteria, stopwatch))
    state.densities, state.residual = density, residual
    stored: dict[str, Any] = {name: report[key] for name, key in KEYS.items()}
    for name, key in ARRAYS.items():
        stored[name] = None if report[key] is None else np.array(report[key])
    if stored["stress"] is not None:
        stored["stress"] /= GPA
    return Result(
        **stored,
        mesh_estimate=_mesh_estimate(report),
        mesh_history=report["mesh_history"] or (),
        dipole=np.array(report["dipole_e_bohr"]),
        warnings=tuple(report["warnings"]),
        energies=report["energies_ha"],
        log=on_root(comm, lambda: _log(earlier)),
        problem=problem,
        grid=grid,
        system=system,
        last=last,
        _state=state,
        _writer=writer,
    )


def _mesh_estimate(report: Mapping[str, Any]) -> MeshEstimate | None:
    energy, stress = report["energy_errors_ha"]["mesh"], report["stress_error_gpa"]
    if energy is None:
        return None
    return MeshEstimate(energy, report["force_error_ha_per_bohr"], stress and stress / GPA)


def _log(earlier: Earlier) -> list[str]:
    with suppress(OSError):
        return (earlier.folder / LOG).read_text("utf-8", "replace").splitlines()
    return []
