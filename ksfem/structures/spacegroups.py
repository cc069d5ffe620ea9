"""The space groups that a file may mean, from its operations or from gemmi's tables."""

from __future__ import annotations

import re
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from ase.cell import Cell

from ksfem.errors import InputError
from ksfem.structures.star import DataBlock
from ksfem.util.arrays import Floats

if TYPE_CHECKING:  # it takes 5 MB on each rank, so only its readers load it
    import gemmi

SETTINGS = 530  # of the International Tables; gemmi's further ones have larger cells
MOST_OPERATIONS = 1536  # the 192 of a face-centred cubic group, in a cell doubled along each axis
MISFIT = 2e-3  # of the metric, by which rounded lengths and angles may break the symmetry
SHIFT = re.compile(r"(?:^|[-+])[\d.]++(?:/\d++)?(?=[-+]|$)")
CHOICE = re.compile(
    r"(.*?)(?: ?: ?([-\w]+)| ?((?<=[\da-z ])[HRSZ])"
    r"| ?[({](?:origin choice )?((?<=choice )[12]|[rh])[a-z ]*[)}])?"
)
GROUP = r"_(symmetry_)?(space_group_)?"
UNREAD = r"_(?!geom|restr|refln|diffrn)(symmetry|\w*(space_?group|symop|equiv_pos)).*(?<!_id)"
REMEDY = "List the operations under _space_group_symop_operation_xyz."


class Group(NamedTuple):
    """x -> rotation @ x + translation, in fractions of the cell."""

    name: str  # empty if the file gives no symmetry
    rotations: Floats  # (n, 3, 3)
    translations: Floats  # (n, 3)
    reversals: Floats | None = None  # (n,): -1 where a magnetic group reverses time too

    def fits(self, cell: Cell, misfit: float = MISFIT) -> bool:
        """This tells rhombohedral axes from hexagonal ones, and which monoclinic axis is unique."""
        metric, lengths = cell.array @ cell.array.T, cell.lengths()
        turned = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations
        return bool((abs(turned - metric) < misfit * np.outer(lengths, lengths)).all())


def candidates(block: DataBlock, cell: Cell) -> list[Group]:
    """One group, unless the origin is open or the block names a larger group than it lists."""
    import gemmi

    if block.tags(r".*_ssg_.*|_atom_site\w*_fourier_.*"):
        raise InputError("the structure is modulated. Give a commensurate supercell.")
    listed = _listed(block)
    if listed and listed.reversals is not None:
        return [_fitting(listed, cell)]
    is_whole = listed and len(listed.rotations) == 1
    if block.tags(r"_(magnetic_space_group|space_group_magn)_.*") and not is_whole:
        raise InputError("the magnetic group is only named. List its operations.")
    hall = block.value(GROUP + "name_hall")
    name = block.value(GROUP + "name_h[-_]?m(_alt|_full)?") or block.value(GROUP + "name_h-m_ref")
    number = block.value(GROUP + "(it|int_tables)_number")
    code = block.value(GROUP + "(it_coordinate_system_code|setting)")
    by_name, by_number = named(name or number, cell, code), named(number, cell, code)
    if stated := listed or _of_hall(hall):
        return [_fitting(stated, cell), *_larger(stated, by_name or by_number)]
    axes = block.value(GROUP + "transform_(pp_abc|qq_xyz)").replace(" ", "")
    if axes not in ("", "a,b,c", "x,y,z"):
        raise InputError(f"the space group is given in transformed axes. {REMEDY}")
    if by_name and "(" not in hall:  # which would change the basis
        return [*by_name, *_larger(by_name[0], by_number)]
    if given := hall or name or number:
        raise InputError(
            f"the space group {given[:60]!r} is not known, or does not fit the cell. {REMEDY}"
        )
    for tag in block.tags(UNREAD):
        if block[tag][0].lower() != "triclinic":
            raise InputError(f"the symmetry is given only by {tag}, which is not read. {REMEDY}")
    return [_group("", gemmi.symops_from_hall("P 1"))]


def named(name: str, cell: Cell, code: str = "") -> list[Group]:
    """Of a Hermann-Mauguin symbol or a number: the first setting that fits, in each origin."""
    import gemmi

    parts = CHOICE.fullmatch(" ".join(name.split()))
    assert parts is not None
    symbol = re.sub(r"[\s_()]", "", parts[1]).lower()
    if "3" in symbol or symbol.count("/") > 1:  # a full symbol has axes beside its planes
        symbol = re.sub(r"(?<=[a-z])4\d?/(?=.-?3)|(?<![46])21?/", "", symbol)
    table = list(gemmi.spacegroup_table())
    if symbol.isdigit():
        found = [x for x in table[:SETTINGS] if str(x.number) == symbol]
    else:
        known = gemmi.find_spacegroup_by_name(symbol) if symbol else None
        found = [x for x in table if known and x.hm == known.hm]
        monoclinic = (x for x in table if 2 < x.number < 16)
        found += [x for x in monoclinic if re.sub(r" 1\b| ", "", x.hm).lower() == symbol]
    choice = (parts[2] or parts[3] or parts[4] or "").lower()
    wanted = {"s": "1", "z": "2"}.get(choice, choice or code.lower())  # as ICSD writes them
    chosen = [x for x in found if wanted and wanted in _codes(x)]
    found = chosen if chosen or choice not in ("", "1") else found
    found = [x for x in found if _group("", x.operations()).fits(cell)]
    origins = {x.xhm(): x for x in found if x.hm == found[0].hm}
    return [_group(title, x.operations()) for title, x in origins.items()]


def _fitting(group: Group, cell: Cell) -> Group:
    """A group that leaves no choice of axes is allowed a refined cell's larger errors."""
    if not group.fits(cell, 10 * MISFIT):
        raise InputError("the symmetry does not fit the cell's lengths and angles. Correct them.")
    return group


def _larger(group: Group, others: list[Group]) -> list[Group]:
    return [other for other in others if len(other.rotations) > len(group.rotations)]


def _codes(setting: gemmi.SpaceGroup) -> tuple[str, ...]:
    origin, axes = setting.ext.strip("\0").lower(), setting.qualifier or "abc"
    return origin, axes, origin + axes, axes.strip("-123")


def _group(name: str, operations: gemmi.GroupOps) -> Group:
    seitz = np.array([each.float_seitz() for each in operations])
    return Group(name, seitz[:, :3, :3], seitz[:, :3, 3])


def _of_hall(symbol: str) -> Group | None:
    """None if it is no Hall symbol. gemmi checks neither a screw's axis nor a new cell's size."""
    import gemmi

    matrices, _, basis = symbol.partition("(")
    try:
        volume = abs(gemmi.Op(basis.strip(" )")).det_rot()) / gemmi.Op.DEN**3 if "," in basis else 1
        if 1 / 8 <= volume <= 8 and not re.search(r"\d\d['\"*]|\d.* -?\d\d", matrices):
            return _group(symbol, gemmi.symops_from_hall(symbol))
    except RuntimeError:
        pass
    return None


def _listed(block: DataBlock) -> Group | None:
    listed = block.column(r"_(magnetic_space_group_symop|space_group_symop_magn)_operation_xyz")
    listed = listed or block.column(r"_(space_group_symop_operation|symmetry_equiv_pos_as)_xyz")
    if not listed:
        return None
    if signs := block.column(r".*_symop_.*operation_timereversal"):
        listed = [f"{each},{sign}" for each, sign in zip(listed, signs, strict=False)]
    magnetic = any(each.count(",") > 2 for each in listed)
    if not magnetic and block.tags(r".*_symop_.*mxmymz"):
        raise InputError("the magnetic operations lack their time reversal. Write x,y,z,+1.")
    centrings = block.column(r".*_symop_(magn_)?centering_xyz") or ["x,y,z"]
    if len(listed) * len(centrings) > MOST_OPERATIONS:
        raise InputError(f"there are over {MOST_OPERATIONS} symmetry operations. Save it in P 1.")
    own, more = (np.array([_operation(x) for x in each]) for each in (listed, centrings))
    maps = (more[:, None] @ own).reshape(-1, 4, 4)
    maps[:, :3, 3] = (more[:, None, :3, 3] + own[:, :3, 3]).reshape(-1, 3)
    group = Group("as listed", maps[:, :3, :3], maps[:, :3, 3], maps[:, 3, 3] if magnetic else None)
    if not _is_closed(group):
        raise InputError("the symmetry operations do not form a group. List all of them.")
    return group


def _operation(text: str) -> Floats:
    """The Seitz matrix of -y,x-y,z+1/3,-1, with the time reversal in its last corner."""
    import gemmi

    parts = re.sub(r"\s", "", text.lower()).split(",")
    try:
        # gemmi's translations are in 24ths, and a magnetic supercell may have fifths.
        turn = ",".join(SHIFT.sub("", part) for part in parts[:3])
        seitz = np.array(gemmi.Op(re.sub(r"(\d)([xyz])", r"\1*\2", turn)).float_seitz())
        shifts = np.array([float(sum(map(Fraction, SHIFT.findall(x)))) for x in parts[:3]])
        exact = np.round(24 * shifts) / 24  # thirds and sixths are often written as decimals
        seitz[:, 3] = *np.where(abs(shifts - exact) < 1e-3, exact, shifts), int(*parts[3:4] or "1")
        if np.isclose(abs(np.linalg.det(seitz)), 1):
            return seitz
    except (RuntimeError, ValueError, ArithmeticError):
        pass
    raise InputError(f"{text[:60]!r} is not a symmetry operation. Write it as -x,y+1/2,z.")


def _is_closed(group: Group) -> bool:
    """Whether the images of a general point are mapped onto each other."""
    from scipy.spatial import KDTree

    images = group.rotations @ [0.1357, 0.2819, 0.4271] + group.translations
    again = images[-192:] @ group.rotations.transpose(0, 2, 1) + group.translations[:, None]
    return bool(KDTree(images % 1 % 1, boxsize=1).query(again)[0].max() < 2e-3)
