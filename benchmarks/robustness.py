"""How often the self-consistent loop converges: 40 seeded random clusters with free spin.

    ./run python benchmarks/robustness.py robustness.jsonl --pseudo dojo

Each finished cluster is a line of the file, and a second call goes on where the first stopped.
The cheapest clusters come first. The aim is that 38 converge within 60 iterations, and that none
crashes; the exit status is 1 once that is out of reach.
"""

import argparse
import json
import sys
import warnings
from itertools import cycle, product
from pathlib import Path

import numpy as np
from ase import Atoms

import ksfem
from ksfem.cli import exits

CLUSTERS, ALLOWED_FAILURES, ITERATIONS = 40, 2, 60
SIZES = range(2, 14)
RADII = {"Al": 1.32, "Cu": 1.22, "Fe": 1.18, "O": 0.6}  # angstrom: bonds are sums of these
MOMENTS = {"Al": 1.0, "Cu": 1.0, "Fe": 3.0, "O": 0.0}
ELECTRONS = {"Al": 3, "Cu": 19, "Fe": 16, "O": 6}  # to order the clusters by cost
PLACES = 12  # tried for each new atom; the one nearest to the centre is taken


def cluster(metal, oxide, opposed, size, seed):
    """Grown atom by atom, each touching a metal atom, so that it is compact but has no symmetry."""
    random = np.random.default_rng(seed)
    oxygens = int(random.integers(1, size // 2 + 1)) if oxide else 0
    symbols = [metal, *random.permutation([metal] * (size - oxygens - 1) + ["O"] * oxygens)]
    positions = [np.zeros(3)]
    for count, symbol in enumerate(symbols[1:], 1):
        # Two oxygens keep further apart than their bond, as in an oxide.
        bonds = np.array([RADII[symbol] + RADII[other] for other in symbols[:count]])
        least = np.where(bonds == 2 * RADII["O"], 2.4, 0.95 * bonds)
        hosts, places = [k for k in range(count) if symbols[k] == metal], []
        while len(places) < PLACES:
            host, way = random.choice(hosts), random.normal(size=3)
            length = bonds[host] * random.uniform(0.95, 1.1)
            place = positions[host] + length * way / np.linalg.norm(way)
            if (np.linalg.norm(positions - place, axis=1) >= least).all():
                places.append(place)
        centre = np.mean(positions, axis=0)
        positions.append(min(places, key=lambda place: np.linalg.norm(place - centre)))
    signs = cycle([1, -1] if opposed else [1])
    moments = [MOMENTS[symbol] * (next(signs) if symbol == metal else 0) for symbol in symbols]
    return Atoms(symbols, positions, magmoms=moments)


def clusters():
    """By name. Every kind comes three or four times, and so does every size."""
    kinds = list(product(("Al", "Cu", "Fe"), (False, True), (False, True)))
    found = {}
    for seed in range(CLUSTERS):
        turn, place = divmod(seed, len(kinds))
        metal, oxide, opposed = kinds[-1 - place]
        atoms = cluster(metal, oxide, opposed, SIZES[(5 * place + 3 * turn + 2) % len(SIZES)], seed)
        found[f"{seed}-{atoms.get_chemical_formula()}-{'opposed' if opposed else 'parallel'}"] = (
            atoms
        )
    return dict(sorted(found.items(), key=lambda item: sum(map(ELECTRONS.get, item[1].symbols))))


def outcome(atoms, options):
    """A crash is an outcome like any other."""
    try:
        with warnings.catch_warnings(action="ignore", category=ksfem.KsfemWarning):
            result = ksfem.ground_state(
                atoms, spin=True, max_iterations=ITERATIONS, quiet=True, **options
            )
    except Exception as error:
        return {"converged": False, "crash": repr(error)}
    return {
        "converged": result.converged,
        "iterations": len(result.history),
        "free_energy_ha": result.free_energy,
        "magnetization": result.magnetization,
        "residuals": [float(f"{entry['density_residual']:.2g}") for entry in result.history],
        "notes": {n: entry["notes"] for n, entry in enumerate(result.history, 1) if entry["notes"]},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path, help="of results, one cluster a line")
    parser.add_argument("--accuracy", default="normal")
    parser.add_argument("--pseudo", help="as in `ksfem run`")
    parser.add_argument("--only", nargs="+", default=[""], help="clusters with this in their name")
    arguments = parser.parse_args()
    options = {"accuracy": arguments.accuracy, "pseudo": arguments.pseudo}
    lines = arguments.file.read_text().splitlines() if arguments.file.exists() else []
    done = {row["name"]: row for row in map(json.loads, lines) if row["options"] == options}
    say = print if exits.is_first_rank() else lambda *_, **__: None
    for name, atoms in clusters().items():
        if name not in done and any(part in name for part in arguments.only):
            done[name] = {"name": name, "options": options} | outcome(atoms, options)
            if exits.is_first_rank():
                with arguments.file.open("a") as file:
                    file.write(json.dumps(done[name]) + "\n")
        if row := done.get(name):
            verdict = row.get("crash") or f"{row['iterations']} iterations"
            say(f"{name:22} {verdict}{', not converged' * (not row['converged'])}", flush=True)
    good, crashes = (sum(bool(r.get(key)) for r in done.values()) for key in ("converged", "crash"))
    say(f"{good} of {len(done)} converged and {crashes} crashed; {CLUSTERS - len(done)} are left.")
    return int(crashes > 0 or len(done) - good > ALLOWED_FAILURES)


if __name__ == "__main__":
    sys.exit(main())
