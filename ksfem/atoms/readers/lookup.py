"""Find an element's pseudopotential among the files of a folder, by what they hold."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ksfem.atoms.pseudopotential import Pseudopotential
from ksfem.atoms.readers import identify
from ksfem.errors import InputError, KsfemWarning

# Two formats of one potential differ by rounding and interpolation: under 1e-5 Ha.
SAME_POTENTIAL = 1e-4
COMPARED_RADII = np.linspace(0.05, 2.5, 50)  # bohr; where pseudopotentials differ


class PseudoFolder:
    """The files of a folder, or one file, sorted by element. Only their headers are read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[str, list[tuple[str, Path]]] = {}
        self._unreadable: dict[Path, InputError] = {}
        for file in self._list():
            try:
                kind, symbols = identify(file)
            except InputError as error:
                if file == path:
                    raise
                self._unreadable[file] = error  # folders also hold notes and checksums
                continue
            for symbol in symbols:
                self._files.setdefault(symbol, []).append((kind, file))

    def _list(self) -> list[Path]:
        if not self.path.is_dir():
            return [self.path]
        try:
            visible = [file for file in self.path.iterdir() if not file.name.startswith(".")]
        except OSError as error:
            raise InputError(f"{self.path}: the folder cannot be read: {error.strerror}.") from None
        return sorted(file for file in visible if not file.is_dir())

    @property
    def elements(self) -> list[str]:
        return sorted(self._files)

    def failures(self, symbol: str) -> list[InputError]:
        """Why the files that are named after `symbol` could not be identified."""
        named = re.compile(rf"[\d_-]*{symbol}(?![a-z]).*\.(upf|psp8|fhi|gth|xml)", re.I)
        return [error for file, error in self._unreadable.items() if named.match(file.name)]

    def choose(self, symbol: str, read: Callable[[Path], Pseudopotential]) -> Pseudopotential:
        """The only usable potential for `symbol`. Of copies in several formats, UPF is taken."""
        usable, errors = [], self.failures(symbol)
        for _, file in sorted(self._files.get(symbol, []), key=lambda found: found[0] != "upf"):
            try:
                usable.append(read(file))
            except InputError as error:
                errors.append(error)
        if not usable:
            raise errors[0]
        if not all(_same(usable[0], other) for other in usable[1:]):
            names = [pseudo.source for pseudo in usable]
            raise InputError(
                f"{self.path}: {' and '.join(names)} are different pseudopotentials for {symbol}. "
                f"Choose one, as in --pseudo {symbol}={self.path / names[0]}."
            )
        for problem in errors:
            message = f"{usable[0].source} is used for {symbol}, passing over {problem}"
            warnings.warn(message, KsfemWarning, stacklevel=2)
        return usable[0]


def _same(first: Pseudopotential, second: Pseudopotential) -> bool:
    def outline(pseudo: Pseudopotential) -> tuple[object, ...]:
        channels = sorted(projector.angular for projector in pseudo.projectors)
        channels += [] if pseudo.paw is None else pseudo.paw.angulars.tolist()
        return pseudo.valence, pseudo.functional, channels, pseudo.core_density is None

    def profile(pseudo: Pseudopotential) -> list[object]:
        """The local potential, and the diagonal r² Σ β strength β of the nonlocal one."""
        diagonal = sum(
            (each.strength * (pseudo.r * each.values) ** 2 for each in pseudo.projectors),
            start=np.zeros_like(pseudo.r),
        )
        return [np.interp(COMPARED_RADII, pseudo.r, table) for table in (pseudo.local, diagonal)]

    return outline(first) == outline(second) and np.allclose(
        np.array(profile(first)), np.array(profile(second)), rtol=0, atol=SAME_POTENTIAL
    )
