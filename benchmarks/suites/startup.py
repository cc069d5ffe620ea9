"""Warm runs with `tm` from launch to exit, in this checkout and in another.

    python -m benchmarks startup OTHER_CHECKOUT
    python -m benchmarks startup OTHER_CHECKOUT --systems water --ranks 1 --repeats 5

Both run `python -m ksfem run` in this environment, on the same file, and write the whole folder.
One run of each warms the caches; then they take turns, and the shortest time of each counts.
"""

from benchmarks.cases import systems
from benchmarks.cases.settings import stated
from benchmarks.harness import commands
from benchmarks.harness.machine import ROOT, commit
from benchmarks.harness.results import cell, table


def rows(arguments):
    checkouts, options = (arguments.other, ROOT), stated(accuracy=arguments.accuracy, quiet=True)
    for name in arguments.systems:
        plan = checkouts, arguments.ranks, arguments.repeats
        best = commands.quickest_runs(systems.build(name), options, *plan)
        for checkout, run in zip(checkouts, best, strict=True):
            ratio, energy = run["wall_s"] / best[0]["wall_s"], cell(run["energy_ha"], ".6f")
            times = run["wall_s"], cell(ratio, ".3f"), run["timings_s"]["setup"]
            yield [
                run["formula"],
                commit(checkout),
                *times,
                run["iterations"],
                run["n_dofs"],
                energy,
            ]


def main(parser):
    parser.add_argument("other", type=commands.checkout, help="the folder with the other ksfem/")
    parser.add_argument("--systems", nargs="+", default=["aluminum-1", "alkane-33"])
    parser.add_accuracy()
    parser.add_ranks()
    parser.add_count("--repeats", 3)
    arguments = parser.parse_args()
    header = [
        "System",
        "Commit",
        "Seconds",
        "Ratio",
        "Set-up, s",
        "Iterations",
        "Degrees of freedom",
    ]
    table(f"Launch to exit, on {arguments.ranks} ranks", [*header, "Energy, Ha"], rows(arguments))
