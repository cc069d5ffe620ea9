"""The ranges of the settings of the commands that move atoms."""

from ksfem.errors import InputError
from ksfem.options import flag

_NOISE = "Below that, the SCF cycle's noise in the forces decides the result."
# The least and the greatest value, the unit, and why nothing smaller will do.
LIMITS: dict[str, tuple[float, float, str, str]] = {
    "timestep": (1e-4, 50.0, " fs", ""),
    "ion_temperature": (1e-3, 1e6, " K", "Give 0 to start an nve run at rest."),
    "thermostat_time": (1e-3, 1e9, " fs", ""),
    "images": (1, 100, "", ""),
    "steps": (1, 10**7, "", ""),
    # A soft mode errs by 0.5% at the least displacement, and by 2% at a third of it.
    "displacement": (1e-3, 0.2, " angstrom", _NOISE),
    "fmax": (1e-4, 1e3, " eV/angstrom", _NOISE),
    "smax": (1e-4, 1e4, " GPa", _NOISE),
}


def check_limits(**settings: float | None) -> None:
    """Refuse a setting outside its range. None stands for one that is not in use."""
    for name, value in settings.items():
        least, greatest, unit, reason = LIMITS[name]
        if value is not None and not least <= value <= greatest:
            why = f" {reason}" if reason and value < least else ""
            raise InputError(
                f"{flag(name)} must be from {least:g} to {greatest:,.10g}{unit}, not {value}.{why}"
            )
