"""Which solver a run takes, and how tightly it truncates."""

from dataclasses import replace

import numpy as np

from ksfem.errors import InputError
from ksfem.mesh.hexmesh import HexMesh
from ksfem.model import Model
from ksfem.options import Options
from ksfem.planning import cost
from ksfem.planning.accuracy import FORCE_TIGHTENING, LEVELS, Accuracy
from ksfem.planning.shares import Shares
from ksfem.planning.storage import Storage
from ksfem.scf.solvers import Method, SupportSettings

# Steps without momentum at the end. Forces need more: at `normal` these leave 2e-4 Ha/bohr.
POLISH, FORCE_POLISH, POLISH_PER_ACCURACY = 2, 8, 1.8
# Forces are mostly wanted for many geometries. Each further one costs support functions as much
# as the first, and the others half.
FURTHER_GEOMETRIES = 2.0
LEAST_FUNCTIONS = 1.1  # for each occupied state: the span must hold the Fermi tail as well


def method_for(model: Model, mesh: HexMesh, order: int, options: Options) -> Method:
    """The method with the least predicted time, among those that the options leave."""
    level, tuning = _level(options), options.settings
    truncation, tolerance = options.truncation, np.inf
    if truncation is None:
        truncation = level.truncation
        tolerance = level.truncation_tolerance(model)
        if options.forces:
            truncation, tolerance = truncation / FORCE_TIGHTENING, tolerance / FORCE_TIGHTENING**2
    damped = options.filter == "damped"
    single = damped and options.precision != "double"
    dense = Method(True, truncation, float(tolerance), damped, single, tuning=tuning)
    if (
        options.solver == "chfsi"
        or model.functional.exact_exchange
        or (options.solver == "auto" and options.needs_eigenvectors)
    ):
        return dense
    storage, localized = Storage(model, mesh, tuning.slices), replace(dense, is_dense=False)
    if options.solver == "auto" and storage.dense_states <= tuning.planner.few_states:
        return dense
    if options.truncation is None and not options.forces:  # a force is no average over atoms
        localized = replace(localized, stray_charge=level.residual)
    settings = _support_settings(storage, options)
    methods = [dense] if options.solver == "auto" else []
    if options.basis != "optimized":
        methods.append(localized)
    # With a gap, localized orbitals take a third of the iterations.
    suits = options.basis == "optimized" or storage.expects_metal
    if settings and suits and (options.solver == "subspace" or not options.orbitals):
        methods.append(replace(localized, optimized=settings))

    def time(method: Method) -> float:
        penalty = FURTHER_GEOMETRIES if options.forces and method.uses_support_functions else 1.0
        return penalty * cost.run_time(storage, order, method)

    best = min(methods, key=time)
    if not best.is_dense and settings and not best.optimized:
        # Without a gap localized orbitals would spread, and cost more than dense ones.
        fallback = replace(localized, optimized=settings)
        worth = cost.run_time(storage, order, fallback) < time(dense)
        return replace(best, optimized=replace(settings, always=False)) if worth else best
    return best


def _level(options: Options) -> Accuracy:
    """The accuracy level, with the numbers that the settings replace."""
    own = options.settings.planner
    given = {"truncation": own.truncation, "pseudo_target": own.pseudo_target}
    given["residual"] = own.stray_charge
    return replace(LEVELS[options.accuracy], **{k: v for k, v in given.items() if v is not None})


def _support_settings(storage: Storage, options: Options) -> SupportSettings | None:
    """Settings for support functions; None if the options or too few atomic orbitals bar them."""
    if options.basis == "filtered" or options.truncation is not None or options.filter == "plain":
        return None
    functions = storage.local_basis.sizes.sum()
    if functions < LEAST_FUNCTIONS * storage.occupied:
        if options.basis == "optimized":
            raise InputError(
                f"--basis optimized: the atoms' {functions} valence orbitals are too few for "
                f"{storage.occupied:g} occupied states. Use --basis filtered."
            )
        return None
    level = LEVELS[options.accuracy]
    tolerance, target = level.truncation_tolerance(storage.model), level.target(storage.model)
    accuracy = float(np.log(LEVELS["normal"].pseudo_target / level.pseudo_target))
    polish = round(FORCE_POLISH + POLISH_PER_ACCURACY * accuracy) if options.forces else POLISH
    planner = options.settings.planner
    reach = planner.normal_reach + planner.reach_per_accuracy * accuracy
    share = Shares.of(storage.model, options, metal_supports=True).solver
    return SupportSettings(reach, (tolerance, share * target), polish)
