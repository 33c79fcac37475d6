"""Adaptive Gauss-Hermite quadrature corrects Laplace's method, where each row has just one group effect.

A group's nodes are centred on its conditional mode, and spread by its conditional sd. A distribution gives
only the sum of its rows' log likelihoods, so each group's rows are gathered into a likelihood of their own.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from countlab.data import Floats, Ints
from countlab.estimators.laplace.modes import add_scaled, fill
from countlab.estimators.laplace.workspace import GRADIENT, PREDICTOR, STEP, Packed, Quadrature, Workspace, X
from countlab.kernels.jit import inlined, kernel
from countlab.kernels.lanes import WIDTH, zeros
from countlab.kernels.matrices import copy_values
from countlab.models.mixed import likelihood
from countlab.models.mixed.likelihood import Likelihood, PartTerms
from countlab.models.mixed.merging import merge
from countlab.models.mixed.rows import Rows, Terms
from countlab.models.mixed.sparse.corner import dot

_NEGLIGIBLE = -18.0  # Once the log of the integrand is this far below the mode's, further nodes are skipped.
_COPIES, _TOTAL, _TRIALS, _TALLY, _Z, _PREDICTORS_AT_MODE, _SCORES_AT_MODE, _WEIGHTED_SCORES = range(5, 13)
"""These name the rows of the scratch space, after the five that hold the fields of `Terms`."""


class _Group(NamedTuple):
    """This is one group's likelihood. Along each of its vectors the parts follow each other, as in a tile."""

    likelihood: Likelihood
    terms: PartTerms
    predictors: Floats  # The predictors of all `terms` are views of this.
    scores: Floats  # Their scores are views of this.
    Z: Floats  # It is 0 outside the part that has the group term.
    predictors_at_mode: Floats
    scores_at_mode: Floats
    weighted_scores: Floats  # This sums the scores over the nodes.
    slots: Ints  # Each of its rows has this slot in the whole data set, or -1 if it is padding.


@cache
def _rule(nodes: int) -> tuple[Floats, Floats, float]:
    """Return the positive nodes z, their weights times exp(z^2 / 2), and the weight of a node at 0."""
    z, weights = np.polynomial.hermite_e.hermegauss(nodes)
    weights *= np.exp(z**2 / 2) / weights.sum()
    first_positive = (nodes + 1) // 2
    return z[first_positive:], weights[first_positive:], float(weights[nodes // 2]) if nodes % 2 else 0.0


def with_quadrature(packed: Packed, nodes: int, pools_counts: bool) -> Packed:
    """Make a likelihood use so many nodes. It must have one tile, in which all parts have the same rows."""
    counts, zero_part, _ = packed.likelihood.parts
    # A hurdle's zeros have copies in its zero part alone.
    real = np.flatnonzero(zero_part.copies if len(zero_part.copies) else counts.copies)
    (effect,) = packed.place

    # Of the groups that have the same rows, as binary pairs often do, one stands for all.
    copies = _copies_of_groups(packed, real)
    real = real[copies[effect[real]] > 0]
    distinct, group = np.unique(effect[real], return_inverse=True)

    # Each group has two runs of whole blocks: the zeros that either part may explain, and the other rows.
    run = 2 * group + (real >= len(packed.likelihood.zero_rows))
    sizes = np.bincount(run, minlength=2 * len(distinct))
    padding = -sizes % WIDTH
    bounds = np.concatenate([[0], np.cumsum(sizes + padding)])
    order = np.argsort(run, kind="stable")
    slots = np.full(bounds[-1], -1)
    slots[np.arange(len(real)) + (np.cumsum(padding) - padding)[run[order]]] = real[order]

    longest = 3 * int(np.diff(bounds[::2]).max(initial=WIDTH))
    quadrature = Quadrature(
        *_rule(nodes),
        pools_counts,
        slots,
        bounds,
        copies[distinct],
        excess_scores=zeros(packed.slots),
        determinant_weights=zeros(len(effect)),
        scratch=zeros((_WEIGHTED_SCORES + 1, longest)),
    )
    return packed._replace(quadrature=quadrature)


def _copies_of_groups(packed: Packed, real: Ints) -> Floats:
    """Return, for each effect, how many groups have the same rows as its group, or 0 for all but the first.

    Each kind of row gets a random 64-bit label. The sum of a group's labels tells its rows in any order.
    """
    parts = [rows for rows in packed.likelihood.parts if len(rows.total)]
    columns = [each for rows in parts for each in (rows.X, rows.offset, rows.copies, rows.total, rows.trials)]
    table = np.vstack([packed.Z, *(each for each in columns if each.size)]).T.copy()
    nothing = np.zeros(len(table), np.int64)
    kinds = merge([table], nothing, real, nothing).slots
    labels = np.random.PCG64(0).random_raw(len(table))
    (effect,) = packed.place
    sums = np.zeros(packed.length, np.uint64)
    np.add.at(sums, effect[real], labels[kinds])
    _, first, counts = np.unique(sums, return_index=True, return_counts=True)
    return np.bincount(first, counts, packed.length)


@inlined
def _terms(scratch: Floats, start: int, end: int) -> Terms:
    own = slice(start, end)
    return Terms(scratch[0][own], scratch[1][own], scratch[2][own], scratch[3][own], scratch[4][own])


@inlined
def _with_counts(rows: Rows, copies: Floats, total: Floats, trials: Floats, zero_blocks: int) -> Rows:
    """Return a part with other counts. The likelihood is given its predictors, and so reads no covariate."""
    return Rows(rows.X, rows.offset, rows.Z, rows.place, rows.first, copies, total, trials, zero_blocks)


@inlined
def _group(work: Workspace, number: int) -> _Group:
    """Cut the scratch space into the arrays of one group, which `_gather` then fills."""
    whole, quadrature, scratch = work.first.likelihood, work.quadrature, work.quadrature.scratch
    counts, zero_part, slopes = whole.parts
    start, end = quadrature.bounds[2 * number], quadrature.bounds[2 * number + 2]
    size = end - start
    inflated = quadrature.bounds[2 * number + 1] - start
    zero_end = 2 * size if len(zero_part.total) else size
    slope_size = size if len(slopes.total) else 0
    length = zero_end + max(slope_size, WIDTH)

    copies, total = scratch[_COPIES], scratch[_TOTAL]
    trials = scratch[_TRIALS][: size if len(counts.trials) else 0]
    # Where counts are pooled, the tally's term does not change with the effect, and so it cancels.
    tallied = 0 if quadrature.pools_counts else size
    tally = scratch[_TALLY][: 2 * tallied].reshape(2, tallied)
    parts = (
        _with_counts(counts, copies[:size], total[:size], trials, inflated // WIDTH),
        _with_counts(zero_part, copies[size:zero_end], total[size:zero_end], trials, 0),
        _with_counts(slopes, copies[:slope_size], total[:slope_size], trials, 0),
    )
    all_terms = _terms(scratch, 0, length)
    return _Group(
        Likelihood(whole.distribution, whole.truncated, parts, whole.zero_rows[:inflated], tally),
        terms=(_terms(scratch, 0, size), _terms(scratch, size, zero_end), _terms(scratch, zero_end, length)),
        predictors=all_terms.predictor,
        scores=all_terms.score,
        Z=scratch[_Z][:length],
        predictors_at_mode=scratch[_PREDICTORS_AT_MODE][:length],
        scores_at_mode=scratch[_SCORES_AT_MODE][:length],
        weighted_scores=scratch[_WEIGHTED_SCORES][:length],
        slots=quadrature.slots[start:end],
    )


@inlined
def _parts_with_rows(whole: Likelihood) -> int:
    _, zero_part, slopes = whole.parts
    return 1 + min(len(zero_part.total), 1) + min(len(slopes.total), 1)


@inlined
def _gather(work: Workspace, group: _Group) -> None:
    """Copy the group's counts, and its predictors at the mode, from the whole data set."""
    whole, own = work.first.likelihood, group.likelihood
    all_counts, all_zeros, _ = whole.parts
    counts, zero_part, _ = own.parts
    size, whole_size = len(group.slots), len(all_counts.total)
    fill(group.Z, 0.0)
    fill(group.predictors_at_mode, 0.0)
    for row in range(size):
        slot = group.slots[row]
        is_real = slot >= 0
        counts.copies[row] = all_counts.copies[slot] if is_real else 0.0
        counts.total[row] = all_counts.total[slot] if is_real else 0.0
        if len(counts.trials):
            counts.trials[row] = all_counts.trials[slot] if is_real else 1.0
        if len(zero_part.total):
            zero_part.copies[row] = all_zeros.copies[slot] if is_real else 0.0
            zero_part.total[row] = all_zeros.total[slot] if is_real else 0.0
        for k in range(2 if own.tally.size else 0):
            own.tally[k, row] = whole.tally[k, slot] if is_real else 0.0
        if is_real:
            group.Z[work.part[0] * size + row] = work.first.Z[0, slot]
            for part in range(_parts_with_rows(whole)):
                group.predictors_at_mode[part * size + row] = work.first.rows[
                    PREDICTOR, part * whole_size + slot
                ]


@inlined
def _scatter(work: Workspace, group: _Group, excess: Floats, determinant_weight: float) -> None:
    """Hand the group's excess scores and the weight of its determinant to its slots in the whole data set."""
    quadrature, parts = work.quadrature, _parts_with_rows(work.first.likelihood)
    size, whole_size = len(group.slots), work.first.Z.shape[1]
    for row in range(size):
        slot = group.slots[row]
        if slot >= 0:
            quadrature.determinant_weights[slot] = determinant_weight
            for part in range(parts):
                quadrature.excess_scores[part * whole_size + slot] = excess[part * size + row]
    # A dispersion without a formula has one block of scores for all rows.
    for k in range(len(excess) - parts * size):
        quadrature.excess_scores[parts * whole_size + k] += excess[parts * size + k]


@inlined
def _log_likelihood(group: _Group, shift: float, dispersion: float) -> float:
    """Return the group's log likelihood, and set its scores, where its effect u is `shift` from the mode."""
    add_scaled(group.predictors_at_mode, shift, group.Z, group.predictors)
    value, _ = likelihood.evaluate(group.likelihood, group.terms, dispersion, True)
    return value


@inlined
def _spread(precision: float) -> tuple[float, float]:
    """Return the sd that spreads a group's nodes, and the derivative of its log in the log conditional sd.

    Only a likelihood that is not concave gives a precision under the prior's 1. It can reach 0, though the
    integrand's tails are never wider than the prior's. So below 1 it is bent smoothly to stay over 1/2.
    """
    if precision >= 1:
        return 1 / math.sqrt(precision), 1.0
    bend = math.tanh(2 * (precision - 1))
    bent = 1 + bend / 2
    return 1 / math.sqrt(bent), (1 - bend**2) * precision / bent


@kernel
def integrate(work: Workspace, sd: float) -> float:
    """Return what quadrature adds to Laplace's log likelihood, once `find_mode` has run.

    It also sets what the gradient needs. The excess scores and the entry score hold the nodes still.
    GRADIENT gets the derivative in each group's centre, and the determinant weights that in its log sd.
    """
    quadrature, dispersion = work.quadrature, work.natural[-1]
    fill(quadrature.excess_scores, 0.0)
    fill(work.effects[GRADIENT], 0.0)
    correction = 0.0
    for number in range(len(quadrature.bounds) // 2):
        group = _group(work, number)
        _gather(work, group)
        effect = work.first.place[0, group.slots[0]]
        mode, conditional_sd = work.effects[X, effect], work.factor.scale[effect]
        spread, spread_derivative = _spread(1 / conditional_sd**2)
        blocks = len(group.Z) // WIDTH

        at_mode = _log_likelihood(group, 0.0, dispersion)
        copy_values(group.scores, group.scores_at_mode)
        fill(group.weighted_scores, 0.0)
        add_scaled(group.weighted_scores, quadrature.central_weight, group.scores, group.weighted_scores)

        # These sum, over the nodes, the weighted integrand times 1, d, d^2, and d times the score in u,
        # where d is the node's distance from the mode.
        total = quadrature.central_weight
        by_distance = by_square = by_both = 0.0
        for side in range(-1, 2, 2):
            for k in range(len(quadrature.nodes)):
                distance = side * spread * quadrature.nodes[k]
                log_ratio = _log_likelihood(group, sd * distance, dispersion) - at_mode
                log_ratio -= distance * (mode + distance / 2)
                score = dot(group.Z, 0, group.scores, 0, blocks)
                if not math.isfinite(log_ratio + score):  # The mean has overflowed, far out in a tail.
                    break
                weight = quadrature.weights[k] * math.exp(log_ratio)
                total += weight
                by_distance += weight * distance
                by_square += weight * distance**2
                by_both += weight * distance * score
                add_scaled(group.weighted_scores, weight, group.scores, group.weighted_scores)
                if log_ratio < _NEGLIGIBLE:
                    break

        by_score = dot(group.Z, 0, group.weighted_scores, 0, blocks)
        in_centre = (sd * by_score - by_distance) / total - mode
        in_log_spread = 1 + (sd * by_both - mode * by_distance - by_square) / total
        copies = quadrature.copies[number]
        excess = group.scores  # The last node's scores are no longer needed.
        for k in range(len(excess)):
            excess[k] = copies * (group.weighted_scores[k] / total - group.scores_at_mode[k])
        _scatter(work, group, excess, copies * in_log_spread * spread_derivative)
        work.entry_scores[0] += copies * by_both / total
        work.effects[GRADIENT, effect] = copies * in_centre
        # The second term allows for the last step to the mode, which Newton's method did not take.
        correction += copies * (
            math.log(total * spread / conditional_sd) + in_centre * work.effects[STEP, effect]
        )
    return correction
