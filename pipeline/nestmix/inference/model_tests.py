"""The tests that every fit reports: Wald's of all coefficients, and the LR test of the random effects."""

import math

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.model_rows import Model, Models
from nestmix.inference.distributions import boundary_tail, chi2_tail
from nestmix.likeness import require_alike
from nestmix.model.constraints import solve_constraints
from nestmix.spec.residual_rules import null_is_interior


def wald_combinations(models: Models) -> tuple[Floats, list[str]]:
    """(samples, restrictions, estimates): the free coefficients but the intercept; and notes.

    They are whitened, so that ill-scaled columns cannot look singular.
    """
    model, parameters = models.first, models.first.parameters
    slopes = [index for index, column in enumerate(model.design.fixed) if column.product]
    tested = [index for index in slopes if parameters.reported[index].free]
    none = np.zeros((len(models), 0, len(parameters.reported)))
    if not tested:
        return none, ["There is no Wald test, because no coefficient but the intercept is estimated."]
    if not _can_be_zero(model, tested):
        return none, ["There is no Wald test: under the constraints, the coefficients cannot all be zero."]
    directions = models.parameters.basis.directions[:, tested]
    lengths = np.linalg.norm(directions, axis=-1, keepdims=True)
    left, spectrum, _ = np.linalg.svd(directions / lengths, full_matrices=False)
    require_alike(ranks := (spectrum > 1e-13).sum(axis=1))
    rank = int(ranks[0])
    combinations = np.zeros((len(models), rank, len(parameters.reported)))
    combinations[..., tested] = (left[..., :rank] / spectrum[:, None, :rank] / lengths).mT
    held = [parameters.names[index] for index in slopes if index not in tested and parameters.basis.origin[index]]
    return combinations, [f"The Wald test leaves out {', '.join(held)}, which the constraints fix."] * bool(held)


def _can_be_zero(model: Model, tested: list[int]) -> bool:
    if not model.spec.constraints:
        return True
    omitted = [column.name for column in model.design.omitted]
    origin, directions = solve_constraints(model.spec.constraints, model.parameters.basis.names, omitted)
    origin, directions = origin[tested], directions[tested]
    gap = origin - directions @ np.linalg.lstsq(directions, origin, rcond=None)[0]
    return bool(np.abs(gap).max() <= 1e-10 * np.abs(origin).max())


def lr_test(model: Model, value: float, regression: float, mean_weight: float) -> tuple[dict[str, float], list[str]]:
    """Against the log likelihood without random effects, which may be NaN; or a note on why there is no test."""
    spec, random = model.spec, model.parameters.random
    gain = math.nan if random.absolute else value - regression
    if gain < 0 and -gain > max(1e-6 * mean_weight, 1e-10 * abs(value)):
        return {}, [
            f"This is not the maximum: the log likelihood lies {-gain:.3g} below that of the model without random "
            "effects, so there is no LR test. Try other values for 'optimizer.start'."
        ]
    # Sampling weights and plausible values have their own notes, which also cover AIC and BIC.
    if not spec.lr_test or spec.weight_kind == "sampling" or spec.plausible_values:
        return {}, []
    if not random.count:
        return {}, ["There is no LR test, because the model has no variance to test."]
    if not spec.optimizer.estimate:
        return {}, []
    if spec.robust or spec.reweighted:
        return {}, ["There is no LR test, which would ignore the robust or replicate errors."]
    if random.absolute:
        return {}, [
            "There is no LR test: with a fixed variance, the model without random effects is not a special case."
        ]
    if math.isnan(gain):
        return {}, ["There is no LR test, because the model without random effects did not converge."]
    chi2 = 2 * gain if 2 * gain > 1e-11 * abs(value) else 0.0
    tail = boundary_tail if random.count == 1 and not null_is_interior(spec) else chi2_tail
    return {"lr_chi2": chi2, "lr_df": random.count, "lr_p": tail(chi2, random.count)}, []
