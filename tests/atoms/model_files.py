"""One analytic pseudopotential for silicon, written in each format's own units and layout."""

import numpy as np
from scipy.special import erf

VALENCE = 4
R = np.arange(0, 1201) * 0.01
LOG_R = 1e-3 * 1.025 ** np.arange(420)
STRENGTHS = (3.0, -1.0)  # hartree, for l = 0 and 1


def local(r):
    return -VALENCE * erf(np.maximum(r, 1e-9)) / np.maximum(r, 1e-9)


def beta(angular, r):
    return r**angular * np.exp(-2 * r**2)


def core(r):
    return 0.1 * np.exp(-(r**2))


def _table(values):
    return "\n".join(f"{value:.12E}" for value in np.ravel(values)) + "\n"


def _columns(*columns):
    rows = enumerate(zip(*columns, strict=True), start=1)
    return "".join(f"{i} " + " ".join(f"{x:.12E}" for x in row) + "\n" for i, row in rows)


def upf_2(angulars=(0, 1), betas=None, coupling=None, functional="PBE", potential=None):
    betas = [beta(angular, R) for angular in angulars] if betas is None else betas
    coupling = np.diag(STRENGTHS[: len(angulars)]) if coupling is None else coupling
    projectors = "".join(
        f'<PP_BETA.{i} angular_momentum="{angular}">\n{_table(R * values)}</PP_BETA.{i}>\n'
        for i, (angular, values) in enumerate(zip(angulars, betas, strict=True), start=1)
    )
    return f"""<UPF version="2.0.1">
<PP_INFO>R&D: &input rcut<2 /</PP_INFO>
<PP_HEADER element="Si" pseudo_type="NC" comment="a > b & c" has_so="F" core_correction=".true."
 functional="{functional}" z_valence="{VALENCE}" number_of_proj="{len(angulars)}"/>
<PP_MESH><PP_R>{_table(R)}</PP_R></PP_MESH>
<PP_NLCC>{_table(core(R))}</PP_NLCC>
<PP_LOCAL>{_table(2 * (local(R) if potential is None else potential))}</PP_LOCAL>
<PP_NONLOCAL>{projectors}<PP_DIJ>{_table(2 * coupling)}</PP_DIJ></PP_NONLOCAL>
</UPF>
"""


def upf_1():
    projectors = "".join(
        f"<PP_BETA>\n{n + 1} {n} Beta L\n500\n{_table((R * beta(n, R))[:500])}1.0 1.0\n3S\n"
        "</PP_BETA>\n"
        for n in (0, 1)
    )
    return f"""<PP_HEADER>
0 Version
Si Element
NC Norm-conserving
T Core correction
SLA PW PBX PBC PBE Exchange-Correlation functional
{VALENCE} Z valence
0 Total energy
0 0 Cutoffs
1 Highest l
{len(R)} Points
0 2 Wave functions, projectors
</PP_HEADER>
<PP_MESH>\n<PP_R>\n{_table(R)}</PP_R>\n</PP_MESH>
<PP_NLCC>\n{_table(core(R))}</PP_NLCC>
<PP_LOCAL>\n{_table(2 * local(R))}</PP_LOCAL>
<PP_NONLOCAL>
{projectors}<PP_DIJ>\n2 nonzero\n1 1 {2 * STRENGTHS[0]}\n2 2 {2 * STRENGTHS[1]}\n</PP_DIJ>
</PP_NONLOCAL>
"""


def psp8():
    header = f"model\n14.0 {VALENCE} 0\n8 -101130 1 4 {len(R)} 0\n5.0 1.0 0\n1 1 0 0 0\n0 switch\n"
    blocks = "".join(f"{n} {STRENGTHS[n]}\n{_columns(R, R * beta(n, R))}" for n in (0, 1))
    tables = f"{blocks}4\n{_columns(R, local(R))}{_columns(R, 4 * np.pi * core(R))}"
    return header + tables.replace("E", "D")


def semilocal(angular, r):
    return local(r) + (2 - angular) * np.exp(-(r**2))


def wave(angular, r):
    return r ** (angular + 1) * np.exp(-r)


def fhi():
    r = LOG_R
    header = f"model\n14.0 {VALENCE} 0\n6 11 2 2 {len(r)} 0\n2.0 1.0 0\nfree\n\ntext\n4.0 3\n"
    blocks = "".join(
        f"{len(r)} 1.025\n{_columns(r, wave(n, r), semilocal(n, r))}" for n in range(3)
    )
    density = "".join(f"{x:.12E} {4 * np.pi * core(x):.12E} 0 0\n" for x in r)
    return header + "0 0 0\n" * 10 + blocks + density
