"""The band structure of silicon, and its indirect gap.

    mpirun -n 2 python demos/silicon_bands.py

From a structure file, `ksfem bands` does the same.
"""

import ksfem  # first: it prepares MPI and DOLFINx

# isort: split
from pathlib import Path

import common
import numpy as np
from ase.build import bulk
from ase.units import Hartree

from ksfem.cli import exits
from ksfem.crystal.paths import band_path
from ksfem.output.bands import bands_plot

VALENCE_BANDS = 4


def main(args):
    # The atoms have a cell, so the run is periodic, and --accuracy chooses its k-points.
    atoms = bulk("Si", "diamond", a=5.43)
    options = common.run_options(args, output="results/silicon_bands")
    result = ksfem.ground_state(atoms, **options)
    if options.get("dry_run") or not result.converged:
        return exits.CONVERGED if options.get("dry_run") else exits.NOT_CONVERGED

    # The ground state's potential gives the bands anywhere. The ranks share out the points.
    path = band_path(atoms, "LGXWKG", npoints=args.points)
    bands = result.bands_at(path.kpts) * Hartree

    top, bottom = bands[0, :, VALENCE_BANDS - 1], bands[0, :, VALENCE_BANDS]
    gamma = np.abs(path.kpts).sum(axis=1).argmin()
    common.say(f"Indirect gap: {bottom.min() - top.max():.2f} eV; measured, it is 1.17 eV")
    common.say(f"Direct gap at Gamma: {bottom[gamma] - top[gamma]:.2f} eV")
    if exits.is_first_rank():
        distances, marks, labels = path.get_linear_kpoint_axis()
        picture = Path(options["output"]) / "silicon.png"
        fermi_levels = np.array(result.fermi_levels) * Hartree
        picture.write_bytes(bands_plot(distances, bands, marks, labels, fermi_levels))
        common.say(f"The plot is {picture}")
    return exits.CONVERGED


if __name__ == "__main__":
    parser = common.new_parser(__doc__)
    purpose = "k-points along the path (default: 60)"
    parser.add_argument("--points", type=int, default=60, metavar="N", help=purpose)
    common.offer_run_options(parser)
    common.run(main, parser)
