"""Whole processes of ksfem beside pw.x in periodic cells, on two cores.

    ./run python -m benchmarks periodic_peers Si Al diamond-64 fcc-108 liquid-64

Both codes have ksfem's Troullier-Martins files, and the same k-points and convergence threshold.
Errors are measured on the family's smallest cell, against pw.x at a high cut-off. pw.x gets the
lowest cut-off that is within 5 meV/atom there, and ksfem has its own mesh at `normal`.
A primitive cell has the grid that ksfem starts with, which is not refined here.
"""

from dataclasses import dataclass
from functools import partial

from benchmarks.cases import systems
from benchmarks.cases.settings import stated
from benchmarks.harness import commands, tasks
from benchmarks.harness.figures import mev_apart, per_atom
from benchmarks.harness.results import cell, table
from benchmarks.harness.units import MEV
from benchmarks.inner.planning import initial_grid, target
from benchmarks.peers import espresso

PSEUDO_TOLERANCE = 5 / MEV  # Ha per atom
free_per_atom = partial(per_atom, key="free_energy_ha")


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


class Contest:
    def __init__(self, store, family):
        self.store, self.family = store, family
        symbols = systems.build(family.sample).symbols
        self.files = commands.tm_files(store.folder / f"tm-{family.xc}", symbols, family.xc)

    def kpts(self, name):
        if name not in FAMILIES:
            return (1, 1, 1)
        return initial_grid(systems.build(name), self.family.metal, **stated(pseudo=self.files))

    def ksfem(self, name):
        options = stated(pseudo=str(self.files), kpts=self.kpts(name))
        label, task = f"periodic_{name}_ksfem", tasks.ground_state

        def measure():
            if name != self.family.sample:
                self.ksfem(self.family.sample)
            else:  # which compiles the kernels
                self.store.run(label, task, system=name, options=options)
            return self.store.run(label, task, system=name, options=options)

        return self.store.keep(label, measure)

    def pw(self, name, cutoff):
        setting = espresso.Setting(cutoff, kpts=self.kpts(name))
        label, tolerance = f"periodic_{name}_pw_{setting.label}", target("normal").scf_threshold
        given = systems.build(name), setting, self.files, self.family.metal, tolerance
        return espresso.stored_run(self.store, label, *given)

    def row(self, name):
        sample, cutoffs = self.family.sample, self.family.cutoffs
        reference = self.pw(sample, round(1.5 * cutoffs[-1]))
        if not (reference and self.ksfem(sample) and self.ksfem(name)):
            raise SystemExit(f"{name}: a run that the comparison needs has no result.")
        converged = free_per_atom(reference)

        def error(cutoff):
            return free_per_atom(self.pw(sample, cutoff)) - converged

        cutoff = next((c for c in cutoffs if abs(error(c)) <= PSEUDO_TOLERANCE), cutoffs[-1])
        ours, theirs = self.ksfem(name), self.pw(name, cutoff)
        errors = error(cutoff), free_per_atom(self.ksfem(sample)) - converged
        apart = mev_apart(theirs, ours, "free_energy_ha")
        seconds = theirs and theirs["wall_s"]  # None after --timeout
        return [
            *(
                ours["formula"],
                len(ours["kpoints"]),
                cutoff,
                cell(errors[0] * MEV, "+.1f"),
                seconds,
            ),
            *(ours["solver"], cell(errors[1] * MEV, "+.1f"), ours["wall_s"]),
            *(apart, seconds and seconds / ours["wall_s"]),
        ]


def main(parser):
    parser.add_argument("cases", nargs="+")
    arguments, store = parser.parse_with_store()
    header = ["Cell", "k-points", "pw.x: Ry", "meV/atom", "s", "ksfem", "meV/atom", "s"]
    header += ["pw.x minus ksfem, meV/atom", "pw.x over ksfem"]
    rows = [Contest(store, FAMILIES[name.partition("-")[0]]).row(name) for name in arguments.cases]
    table("In periodic cells", header, rows)
