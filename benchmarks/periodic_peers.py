"""Whole processes of ksfem beside pw.x in periodic cells, on two cores.

    ./run python benchmarks/periodic_peers.py Si Al diamond-64 fcc-108 liquid-64

Both codes have ksfem's own Troullier-Martins files, the same k-points and the same stop criterion.
Errors are measured on the family's smallest cell, against pw.x at a high cut-off. pw.x gets the
lowest cut-off that is within 5 meV/atom there, and ksfem has its own mesh at `normal`.
"""

from dataclasses import dataclass

import espresso
import runs
import systems
from ase.build import bulk
from peers import PSEUDO_TOLERANCE
from systems import MEV

from ksfem.atoms.library import load
from ksfem.atoms.upf_writer import write_upf
from ksfem.planning.accuracy import LEVELS


@dataclass(frozen=True)
class Family:
    sample: str
    cutoffs: range  # Ry; 1.5 times the last is taken as converged
    metal: bool = False
    xc: str = "lda"


FAMILIES = {
    "Si": Family("Si", range(12, 50, 2)),
    "Al": Family("Al", range(10, 50, 2), metal=True),
    "diamond": Family("diamond-8", range(12, 50, 2), metal=True),  # at Γ, its gap is small
    "fcc": Family("fcc-32", range(10, 40, 2), metal=True),
    "liquid": Family("liquid-8", range(60, 125, 5), xc="pbe"),
}


def build(name):
    return bulk(name) if name in FAMILIES else systems.build(name)


def ground_state(case, options):
    """The task of ksfem's process."""
    import ksfem

    return ksfem.ground_state(build(case), **options).as_dict()


class Contest:
    def __init__(self, store, family):
        self.store, self.family = store, family
        self.files = store.folder / f"tm-{family.xc}"
        self.files.mkdir(exist_ok=True)
        for symbol, pseudo in load(build(family.sample).symbols, ["tm"], family.xc)[0].items():
            write_upf(pseudo, self.files / f"{symbol}.upf")

    def ksfem(self, name):
        options = {"pseudo": str(self.files)} | ({} if name in FAMILIES else {"kpts": (1, 1, 1)})
        label, task = f"periodic_{name}_ksfem", "periodic_peers.ground_state"

        def measure():
            if name != self.family.sample:
                self.ksfem(self.family.sample)
            else:  # which compiles the kernels
                self.store.run(label, task, case=name, options=options)
            return self.store.run(label, task, case=name, options=options)

        return self.store.keep(label, measure)

    def pw(self, name, cutoff):
        setting = espresso.Setting(cutoff, kpts=tuple(self.ksfem(name)["settings"]["kpts"]))
        label, tolerance = f"periodic_{name}_pw_{setting.label}", LEVELS["normal"].energy_change
        given = build(name), setting, self.files, self.family.metal, tolerance
        return self.store.keep(label, lambda: espresso.run(self.store, label, *given))

    def row(self, name):
        sample, cutoffs = self.family.sample, self.family.cutoffs
        converged = per_atom(self.pw(sample, round(1.5 * cutoffs[-1])))

        def error(cutoff):
            return per_atom(self.pw(sample, cutoff)) - converged

        cutoff = next((c for c in cutoffs if abs(error(c)) <= PSEUDO_TOLERANCE), cutoffs[-1])
        ours, theirs = self.ksfem(name), self.pw(name, cutoff)
        errors = error(cutoff), per_atom(self.ksfem(sample)) - converged
        apart = theirs and f"{(per_atom(theirs) - per_atom(ours)) * MEV:+.1f}"
        seconds = theirs and theirs["wall_s"]  # None after --timeout
        return [
            *(ours["formula"], len(ours["kpoints"]), cutoff, f"{errors[0] * MEV:+.1f}", seconds),
            *(ours["solver"], f"{errors[1] * MEV:+.1f}", ours["wall_s"]),
            *(apart, seconds and seconds / ours["wall_s"]),
        ]


def per_atom(record):
    return record["free_energy_ha"] / record["n_atoms"]


if __name__ == "__main__":
    parser = runs.parser(__doc__)
    parser.add_argument("cases", nargs="+")
    arguments = parser.parse_args()
    store = runs.Store.of(arguments)
    header = ["Cell", "k-points", "pw.x: Ry", "meV/atom", "s", "ksfem", "meV/atom", "s"]
    header += ["pw.x minus ksfem, meV/atom", "pw.x over ksfem"]
    rows = [Contest(store, FAMILIES[name.partition("-")[0]]).row(name) for name in arguments.cases]
    runs.table("In periodic cells", header, rows)
