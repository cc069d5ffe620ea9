"""The picture of the energy along a reaction path."""

from collections.abc import Sequence

from ase import Atoms
from ase.utils.forcecurve import fit_raw

from ksfem.output.summary import blank_figure, png_of


def path_png(images: Sequence[Atoms], title: str) -> bytes:
    """Each image has its free energy and forces, whose slopes shape the curve between them."""
    fit = fit_raw(
        [image.get_potential_energy(force_consistent=True) for image in images],
        [image.get_forces() for image in images],
        [image.positions for image in images],
    )
    figure = blank_figure(7.5, 4.2)
    axes = figure.subplots()
    axes.plot(
        fit.fit_path, fit.fit_energies, linewidth=1.2, label="cubic fit to energies and forces"
    )
    axes.plot(fit.path, fit.energies, "ko", label="images")
    axes.set(
        xlabel="Distance along the path (Å)", ylabel="Energy above the start (eV)", title=title
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return png_of(figure)
