"""The picture of an infrared spectrum."""

import numpy as np

from ksfem.output.summary import blank_figure, png_of
from ksfem.util.arrays import Floats

WIDTH = 20.0  # 1/cm, of each Lorentzian at half its height
LEAST_HEIGHT = 1.0  # km/mol: a smaller scale would show the noise of forbidden modes as peaks


def spectrum_png(frequencies: Floats, intensities: Floats, title: str) -> bytes:
    """Frequencies in 1/cm and intensities in km/mol. Lines add up where modes coincide."""
    low, high = frequencies.min(initial=0) * 1.1, frequencies.max(initial=0) + 15 * WIDTH
    grid = np.arange(low, high, WIDTH / 20)
    curve = (1 / (1 + (2 * (grid[:, None] - frequencies) / WIDTH) ** 2)) @ intensities
    figure = blank_figure(7.5, 4.2)
    axes, top = figure.subplots(), max(curve.max(), LEAST_HEIGHT)
    axes.plot(grid, curve, linewidth=1.2, label=f"Lorentzians, {WIDTH:g} cm⁻¹ wide")
    axes.plot(frequencies, np.full_like(frequencies, -0.04 * top), "k|", label="modes")
    axes.set(xlabel="Wavenumber (cm⁻¹)", ylabel="Infrared intensity (km/mol)", title=title)
    axes.set(xlim=(low, high), ylim=(-0.08 * top, 1.05 * top))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return png_of(figure)
