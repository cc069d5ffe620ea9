"""Run GPAW's plane waves, in the Python that KSFEM_GPAW_PYTHON names, with gpaw-data 1.0.1."""

import json
import os
import re
import shutil
from pathlib import Path

from ase.io import write
from ase.units import Bohr, Hartree, kB

from benchmarks.harness.launch import RunFailed, environment

PYTHON = "KSFEM_GPAW_PYTHON"
SCRIPT = """
import json, sys
from ase.io import read
from gpaw import GPAW
from gpaw.mpi import world
atoms, keywords = read(sys.argv[1] + ".traj"), json.loads(sys.argv[2])
has_forces, has_stress = keywords.pop("derivatives")
atoms.calc = GPAW(**keywords)
found = {"free_energy": atoms.get_potential_energy(force_consistent=True)}
found["forces"] = atoms.get_forces().tolist() if has_forces else None
found["stress"] = atoms.get_stress(voigt=False).tolist() if has_stress else None
if world.rank == 0:
    json.dump(found, open(sys.argv[1] + ".answer", "w"))
"""


def run(store, name, atoms, cutoff, options, ranks=1):
    """The stored record of a PBE run at `cutoff` eV with ksfem's `options`, in hartree and bohr.

    The atoms need a cell, which is taken as periodic.
    """
    name = f"gpaw_{name}_{cutoff:g}eV_{ranks}"

    def measure():
        if not (python := os.environ.get(PYTHON)):
            raise RunFailed(f"set {PYTHON} to a Python that has GPAW")
        base, boxed = store.folder / name, atoms.copy()
        boxed.pbc, boxed.info = True, {}
        write(f"{base}.traj", boxed)
        smearing = {"name": "fermi-dirac", "width": options["temperature"] * kB}
        keywords = {
            "mode": {"name": "pw", "ecut": cutoff},
            "xc": "PBE",
            "kpts": {"size": options.get("kpts", (1, 1, 1)), "gamma": True},
            "occupations": smearing | {"fixmagmom": "multiplicity" in options},
            "derivatives": [bool(options.get(key)) for key in ("forces", "stress")],
        }
        if "hubbard" in options:
            shells = ([*key.split("-"), u] for key, u in options["hubbard"].items())
            keywords["setups"] = {symbol: f":{shell[-1]},{u}" for symbol, shell, u in shells}
        for spec in options["pseudo"]:
            if found := re.fullmatch(r"(\w+)=paw:valence=(\d+)", spec):
                keywords.setdefault("setups", {})[found[1]] = found[2]
        if keywords["derivatives"][0]:
            keywords["convergence"] = {"density": 1e-5}
        launcher = [shutil.which("mpirun", path=Path(python).parent), "-n", ranks] * (ranks > 1)
        variables = environment(ranks) | {"GPAW_MPI_BACKEND": "cgpaw", "PYTHONPATH": ""}
        variables |= dict.fromkeys(
            ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1"
        )
        command = [*launcher, python, "-P", "-c", SCRIPT, base, json.dumps(keywords)]
        wall = store.execute(name, command, variables)
        found = json.loads(Path(f"{base}.answer").read_text())
        units = {"forces": Bohr / Hartree, "stress": Bohr**3 / Hartree}
        record = {"free_energy_ha": found["free_energy"] / Hartree, "wall_s": wall}
        return record | {
            key: found[key] and [[unit * x for x in row] for row in found[key]]
            for key, unit in units.items()
        }

    return store.keep(name, measure)
