"""Harmonic frequencies and infrared intensities from PySCF, with GTH potentials and the LDA.

PySCF has no analytic Hessian for these potentials, so this differences its gradients and dipoles.
One atom of each kind is moved, and the molecule's symmetry gives the rest.
"""

from itertools import permutations, product

import numpy as np
from ase.units import Bohr

STEP = 0.01  # bohr
KM_PER_MOL = 974.88  # for 1 e²/dalton


def symmetries(atoms):
    """Each rotation or reflection of a bent molecule, as R and the atom that each one goes to."""
    x = atoms.positions - atoms.positions.mean(axis=0)
    pairs = list(permutations(range(len(x)), 2))

    def frame(a, b, sign=1):
        return np.array([x[a], x[b], sign * np.cross(x[a], x[b])])

    first = frame(*max(pairs, key=lambda pair: np.linalg.det(frame(*pair))))
    for pair, sign in product(pairs, (1, -1)):
        turn = np.linalg.solve(first, frame(*pair, sign))
        apart = np.linalg.norm((x @ turn)[:, None] - x, axis=2)
        images = apart.argmin(axis=1)
        fits = apart.min(axis=1).max() < 1e-3 and np.allclose(turn @ turn.T, np.eye(3), atol=1e-3)
        if fits and (atoms.numbers[images] == atoms.numbers).all():
            yield turn, images


def molecule(atoms, shift, basis):
    from pyscf import gto

    sites = list(zip(atoms.symbols, atoms.positions + Bohr * shift, strict=True))
    return gto.M(atom=sites, basis=basis, pseudo="gth-pade", verbose=0)


def response(mol, guess):
    """The gradient with the dipole as its last row, in atomic units; and the density matrix."""
    from pyscf import dft

    solver = dft.RKS(mol, xc="lda_x,lda_c_pz").density_fit()
    solver.conv_tol, solver.conv_tol_grad, solver.grids.level = 1e-10, 2e-6, 4
    solver.kernel(guess)
    if not solver.converged:
        raise SystemExit("PySCF has not converged")
    gradient = solver.nuc_grad_method().set(grid_response=True).kernel()
    return np.vstack([gradient, solver.dip_moment(unit="AU", verbose=0)]), solver.make_rdm1()


def spectrum(atoms, basis):
    """Ascending frequencies in 1/cm, and their intensities in km/mol."""
    from pyscf.hessian.thermo import harmonic_analysis

    count, group = len(atoms), list(symmetries(atoms))
    moves, changes, guess = np.zeros((0, 3 * count)), [], None
    for atom, direction in product(range(count), np.random.default_rng(0).normal(size=(3, 3))):
        shift = np.outer(np.arange(count) == atom, STEP * direction / np.linalg.norm(direction))
        if np.linalg.matrix_rank(moves[:, 3 * atom : 3 * atom + 3], 0.05 * STEP) == 3:
            continue
        up, guess = response(molecule(atoms, shift, basis), guess)
        down, guess = response(molecule(atoms, -shift, basis), guess)
        for turn, images in group:
            sources = np.argsort(images)
            moves = np.vstack([moves, (shift @ turn)[sources].ravel()])
            changes.append(((up - down) / 2 @ turn)[[*sources, count]].ravel())
    slopes = np.linalg.lstsq(moves, np.array(changes))[0]
    hessian = (slopes[:, :-3] + slopes[:, :-3].T).reshape(count, 3, count, 3) / 2
    mol, masses = molecule(atoms, 0, basis), atoms.get_masses()
    found = harmonic_analysis(mol, hessian.transpose(0, 2, 1, 3), imaginary_freq=False, mass=masses)
    dipoles = found["norm_mode"].reshape(-1, 3 * count) @ slopes[:, -3:]
    return found["freq_wavenumber"].tolist(), (KM_PER_MOL * (dipoles**2).sum(axis=1)).tolist()
