"""Run ABINIT, which KSFEM_ABINIT names, on PAW-XML files."""

import os
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from ase.units import Bohr, Hartree, kB

from benchmarks.harness.launch import RunFailed, environment

PROGRAM = "KSFEM_ABINIT"
# Blöchl's form, with no compensation charge in E_xc, and the one-centre E_xc on a full grid.
AS_IN_KSFEM = "usexcnhat 0\npawxcdev 0\npawovlp -1\n"
FREE_ENERGY = re.compile(r"^\s+etotal\d+\s+(\S+)", re.MULTILINE)


def with_coulomb_tail(file, folder):
    """A copy whose ionic potential is -Z/r from 6 bohr on.

    In JTH's copper its charge is off by 2.4e-6, which ABINIT integrates into a pressure of 0.5 GPa.
    ksfem and GPAW do not read that table.
    """
    text = file.read_text()
    root = ElementTree.fromstring(text)
    table = root.find("blochl_local_ionic_potential").text
    values = np.array(table.split(), float)
    r = np.array(root.find("radial_grid/values").text.split(), float)[: len(values)]
    values[r > 6] = -np.sqrt(4 * np.pi) * float(root.find("atom").get("valence")) / r[r > 6]
    copy = folder / f"{file.stem}-tail.xml"
    copy.write_text(text.replace(table, "".join(f"\n {value:.16e}" for value in values) + "\n"))
    return copy


def scan(store, name, crystals, file, cutoff, options):
    """The stored free energies, in Ha, of one element's crystal at several volumes."""
    name = f"abinit_{name}_{file.stem}_{cutoff:g}Ha"
    first = crystals[0]

    def words(values):
        return " ".join(f"{value:.12g}" for value in values.ravel())

    text = f'pseudos "{file}"\nndtset {len(crystals)}\ngetwfk -1\n{AS_IN_KSFEM}'
    text += f"natom {len(first)}\nntypat 1\ntypat {len(first)}*1\nznucl {first.numbers[0]}\n"
    text += f"xred {words(first.get_scaled_positions())}\n"
    text += f"ecut {cutoff}\npawecutdg {3 * cutoff}\necutsm 0.5\ntoldfe 1e-9\nnstep 60\nfband 2\n"
    text += "ngkpt {} {} {}\nnshiftk 1\nshiftk 0 0 0\n".format(*options["kpts"])
    text += f"occopt 3\ntsmear {options['temperature'] * kB / Hartree}\noptforces 0\noptstress 0\n"
    for number, atoms in enumerate(crystals, 1):
        text += f"acell{number} 3*1\nrprim{number} {words(atoms.cell.array / Bohr)}\n"

    def measure():
        if not (program := os.environ.get(PROGRAM)):
            raise RunFailed(f"set {PROGRAM} to ABINIT's program")
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "run.abi").write_text(text)
            store.execute(name, [program, "run.abi"], environment(1), scratch)
            found = FREE_ENERGY.findall(Path(scratch, "run.abo").read_text())
        return {"free_energies_ha": list(map(float, found))}

    return store.keep(name, measure)
