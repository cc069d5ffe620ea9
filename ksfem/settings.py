"""The tuned numbers of a run, which `settings=` takes and result.json records as `tuning`.

They are for tests and developers, and are no stable interface. Energies are in Ha.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class ScfTuning:
    """The SCF cycle: Anderson mixing, its LDOS preconditioner, and the remedies for a stall."""

    iterations: int = 100  # the default of --max-iterations
    # A gap that has closed unnoticed stalls the cycle, so a slow run searches for the LUMO early.
    lumo_search_every: int = 15
    depth: int = 8  # iterations that the mixer remembers
    step: float = 0.7  # of the residual; a preconditioned one is taken whole
    # A residual that grows by more is sliding off a saddle point, to which the history leads back.
    growth: float = 1.2
    valence_density: float = 1.0  # e/bohr³: the mixing's norm counts changes above this relatively
    screening_steps: int = 20
    screening_tolerance: float = 0.03  # it is only a preconditioner
    ldos_smearing: float = 0.04  # the local density of states is this smooth
    # The share of it that PAW takes. A sphere responds as a whole, which overrates how d states
    # screen short waves: with all of it, copper takes a third more iterations.
    paw_response: float = 0.5
    metallic: float = 0.3  # states at the Fermi level per Ha and occupied state; aluminium has 3.5
    # The cycle has stalled when so many iterations have not cut the residual to `progress` of it.
    patience: int = 3  # before a remedy that costs no progress
    long_patience: int = 12  # before shorter steps
    progress: float = 0.5
    moving_residual: float = 1e-2  # functions that still descend keep the residual near this
    damping: float = 0.6  # a stall shrinks the mixer's step by this, until below `least_damping`
    # Of the energy to which occupations are relaxed, at a second stall. In a soft mode of an open
    # shell, what they are left short of is noise in the residual.
    tightening: float = 1e-3
    least_damping: float = 0.3
    largest_subspace: int = 256  # beyond it, a few active states are too little of the response
    cold: float = 6.5e-5  # a run with spin at 20 K or less has integer occupations
    # The first level shift only breaks ties, so the lowest states fill where that is consistent.
    first_shift: float = 0.002
    shift_growth: float = 5.0
    most_shift: float = 5.0


@dataclass(frozen=True)
class SliceTuning:
    """The division of the atomic shells into spectral slices."""

    core_below: float = -1.5  # no shell this deep takes part in bonds
    gap: float = 0.8  # more than chemistry can shift one shell against another
    # All-electron cores within this ratio of depths share a slice, as 2s and 2p do: one shift then
    # scales their corrections by 0.7 to 1.2. With pseudopotentials that lag would show in forces.
    joined_depths: float = 1.6


@dataclass(frozen=True)
class ChfsiTuning:
    """The filter of ChFSI, and its level shift."""

    # The window starts this far above the top occupied state. With a gap it may start higher, which
    # takes fewer steps; in a metal the states just above the subspace must be damped too, or the
    # orbitals lag behind the potential and mislead the mixing.
    least_reach: float = 0.15
    most_reach: float = 0.6
    reach_per_gap: float = 2.0
    strength: float = 0.8  # the top occupied state gains cosh(2 strength) on all in the window
    stall: float = 0.6  # a residual that keeps more than this share of the last has stalled
    boost: float = 1.25  # of the degree at a stall, unless convergence is far, when no filter helps
    most_boost: float = 2.0
    rise: float = 3e-6  # Ha: a step that raises the mean eigenvalue by more has been too strong
    shell: float = 0.01  # from the middle of the gap: further out, a level shift only slows things


@dataclass(frozen=True)
class ProjectionTuning:
    """The paper's method: its filter window, the schedule of its supports, and extra states."""

    plain_height: float = 0.4  # of the shift in the slice; from about a half, corrections diverge
    # The top states have the longest tails and converge slowest. A higher shift serves them better.
    weighted_height: float = 0.6
    weighted_strength: float = 0.8
    tilt: float = 0.45  # the weights differ by this across a slice of at least `tilt_width`
    tilt_width: float = 0.7
    window_gap: float = 0.2  # from the top of a filled slice to the window
    deep: float = -0.4  # the window of a core slice below this starts here
    fermi_reach: float = 0.15  # from the Fermi level to the window
    strength: float = 0.9  # modes in the window keep 1 / cosh(2 strength) of their error
    overshoot_depth: float = 0.4  # a state this far below the shift gets twice its due correction
    growing_residual: float = 0.15  # below it, a step or two are left to smooth the cuts
    settling_residual: float = 0.04  # from here on, the orbitals' tails hardly change
    condition_growth: float = 10.0  # localize again when cond(S) has grown by this factor
    least_localized: int = 256  # fewer orbitals are better localized anew with the extra states
    most_extra_states: int = 64
    # Orbitals that take more memory are filtered in turns, each of which projects them anew.
    turn_mb: float = 2000.0
    most_turns: int = 4

    def turns(self, megabytes: float) -> int:
        """In how many turns orbitals of this size are filtered."""
        return min(int(megabytes / self.turn_mb) + 1, self.most_turns)


@dataclass(frozen=True)
class SupportTuning:
    """Support functions: their descent, its schedule, and their N×N eigenproblem."""

    # The first step has all states at hand, and improves the low empty ones too. A smooth weight
    # keeps its changes local, which saves a step or two later.
    first_smearing: float = 0.06
    steady_residual: float = 0.02  # above it the potential changes too much for momentum
    # The functions may lag while the residual is below a b^steps, or below c.
    lagging_residual: tuple[float, float, float] = 0.4, 0.75, 5e-3
    growth: float = 1.13  # of the radius: the stored values grow by a third, and the error halves
    edge: float = 0.3  # from the Fermi level to about the lowest states outside the span
    reach: float = 0.4  # with `strength`, it sets the preconditioner's degree; more gains little
    strength: float = 0.8
    least_occupation: float = 0.12  # added to K, so that nearly empty functions move, not wildly
    length: float = 0.6  # of a step without momentum: below 1, as overlapping groups move at once
    most_momentum: float = 0.75
    momentum_steps: int = 4  # it is a half after so many: more, earlier, makes the stiff modes ring
    # A mode for which the step is too long shows in the gradient well before it does in the energy.
    settling_steps: int = 3
    stalled: float = 0.97
    shortening: float = 0.8
    trust: float = 0.9  # of the tolerance, at the end: the error estimate is good to about this
    first_estimate: int = 3  # steps
    most_steps_unseen: int = 4  # between two estimates, each of which costs a tenth of a step
    fall: float = 2.0  # the error falls about as steps^-fall while the supports are wide enough
    evidence: int = 3  # steps over which that power is measured
    rise: float = 1.05  # an error that grows by less over those steps has come to a stand
    patience: int = 14  # steps: if the tolerance is further off, wider supports get there sooner
    # Steps after the atoms have moved. Functions that remember the old places hold the atoms back,
    # long after that has ceased to show in the energy.
    catch_up: int = 5
    always_whole: int = 1000  # functions: up to here a direct solve costs under a tenth of a step
    dense_reach: float = 0.12  # beyond that size: from the top eigenvalue to the filter's window
    dense_strength: float = 0.8  # the state there gains cosh(2 strength) on all in the window


@dataclass(frozen=True)
class BlochTuning:
    """LOBPCG at each k-point, and Shirley's interpolation from coarse k-points."""

    steps: int = 2  # in each iteration, and one more if it has stalled
    stall: float = 0.6  # a residual that keeps more than this share of the last has stalled
    steps_per_digit: float = 2.5  # of the density residual, for new orbitals to catch up
    coarse_spacing: float = 0.35  # 1/bohr: no point is further from the initial coarse k-points
    least_coarse_points: int = 8
    points_per_coarse_point: int = 10  # with fewer, solving at every point is as fast
    least_steps: int = 2  # at coarse k-points; each gains a digit in the eigenvalues
    most_steps: int = 7
    tolerance_share: float = 0.25  # of what truncation may cost
    tightening: float = 0.7  # of the basis' tolerance, when the energy error is too large
    empty_weight: float = 0.05  # in the basis, of a band more than `near` above the Fermi level
    near: float = 0.15
    near_width: float = 0.03
    probes: int = 4  # k-points at which the error is measured, by `probe_steps` of LOBPCG
    probe_steps: int = 2


@dataclass(frozen=True)
class PlannerTuning:
    """The choice of the eigensolver, its error tolerances, and the limits of a run."""

    few_states: int = 32  # so few leave nothing to save, and support functions iterate far longer
    # The supports' first radius at `normal`, and what each factor e of accuracy adds: with these,
    # aluminium meets its target in the least time.
    normal_reach: float = 3.3
    reach_per_accuracy: float = 0.38
    # For the eigensolver's truncation alone, these three replace the accuracy level's.
    truncation: float | None = None  # the loosest δ
    pseudo_target: float | None = None  # per atom
    stray_charge: float | None = None  # the share of electrons that f = 1 may misplace
    widening: float = 2.0  # the least by which empty states, with their long tails, multiply memory
    useless_mesh: float = 20.0  # times the target: a user's mesh with more error gives no result
    pdos_orbitals: int = 5000  # a dense matrix of this size takes 200 MB, and a rank holds several


@dataclass(frozen=True)
class MeshTuning:
    """The estimate of a mesh's error, and the refinement that follows from it."""

    # The first mesh expects these errors, over a free atom's ripple along one axis. They set how
    # often it is refined. In the energy: of the charge within the egg-box correction's reach, of
    # that beyond it, and without the correction. Then in the RMS force.
    left_of_core: float = 0.35
    left_of_tail: float = 1.6
    uncorrected: float = 1.5
    left_of_force: float = 0.5
    telling_residual: float = 0.015  # of the density: from here on, a state shows its mesh's error
    extra_order: int = 2
    relaxation_steps: int = 6  # of conjugate gradients
    # How many vectors stand for the states. Up to 32 states are their own.
    samples_times_states: int = 32**2
    force_samples: int = 32  # at least, with forces
    least_samples: int = 8
    most_samples: int = 64
    noise: float = 0.1  # of the target: an estimate with more is repeated with more vectors
    bloch_samples: int = 64  # bands times k-points
    band_window: float = 0.2  # from the Fermi level: the eigenvalues that must be converged
    band_tolerance: float = 10.0  # of each, over the target for an atom's energy
    # The estimates may err by these shares of the orbitals' relaxation: that of the energy, of a
    # force per atom and bohr, and of the virial.
    doubt: float = 0.04
    small_relaxation: float = 3e-3  # per atom; beyond it, terms of third order add to the doubt
    force_doubt: float = 0.4
    stress_doubt: float = 1.0
    power: float = 8.0  # errors go about as this power of the element size
    aim: float = 0.5  # of the tolerance, for a refined mesh
    most_meshes: int = 6
    caution: float = 2.5  # times the energy's factors, for a mesh that no run can measure or refine


@dataclass(frozen=True)
class PathTuning:
    """A path of geometries: the memory for earlier orbitals, and ASPC steps."""

    history_memory: float = 0.25  # of what a run leaves free, for earlier geometries' orbitals
    carrying_memory: float = 2.0  # times a run's: a new mesh needs old and new orbitals at once
    least_gap: float = 0.05  # below it, the occupied subspace is too soft for ASPC steps
    effort: float = 1.6  # times the filter's strength
    damping: float = 0.7  # times the mixer's step
    slack: float = 3.0  # times the accuracy level's residual, up to `most_residual`
    most_residual: float = 3e-4
    # One step in so many filters the empty states, which only tell the gap, and renews the bounds.
    thorough_every: int = 6


@dataclass(frozen=True)
class Settings:
    """All tuned numbers, as in `Settings(scf=ScfTuning(depth=4))`."""

    scf: ScfTuning = ScfTuning()
    slices: SliceTuning = SliceTuning()
    chfsi: ChfsiTuning = ChfsiTuning()
    projection: ProjectionTuning = ProjectionTuning()
    support: SupportTuning = SupportTuning()
    bloch: BlochTuning = BlochTuning()
    planner: PlannerTuning = PlannerTuning()
    mesh: MeshTuning = MeshTuning()
    path: PathTuning = PathTuning()

    def with_cautious_mesh(self) -> "Settings":
        """The settings for a first mesh that must also be the last."""
        mesh = self.mesh
        cautious = replace(
            mesh,
            left_of_core=mesh.caution * mesh.left_of_core,
            left_of_tail=mesh.caution * mesh.left_of_tail,
            uncorrected=mesh.caution * mesh.uncorrected,
        )
        return replace(self, mesh=cautious)


DEFAULTS = Settings()
