"""The generalized model without its random effects, for starting values and the likelihood-ratio test."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.model_rows import Model
from nestmix.engines.quadrature.fits import ChunkFits, Piece, Requests
from nestmix.engines.quadrature.integrand import Integrand, RowTerms
from nestmix.engines.quadrature.two_level import TwoLevel
from nestmix.execution.parts import total
from nestmix.kernels.segments import segment_dot


def _at_zero(piece: Piece) -> Integrand:
    """Return the integrand of a piece's rows at its requested β and auxiliary parameters, with Λ = 0: no random
    effects.
    """
    rows = piece.chunk.rows
    request = piece.request
    return Integrand(rows, piece.model, request.coefficients, request.auxiliary, np.zeros((len(rows.z),) * 2))


def terms_at_zero(integrand: Integrand) -> RowTerms:
    """Return each row's w·log f and its derivatives in η with all random effects at zero, where η = Xβ + offset."""
    return integrand.terms(np.zeros((len(integrand.rows.z), integrand.tree.count(-1))))


def _pieces(chunks: list[ChunkFits], model: Model, requests: Requests) -> Iterator[Piece]:
    """Yield the pieces of every chunk in turn: the rows of one requested fit, or of several small ones stacked."""
    for chunk in chunks:
        yield from chunk.pieces(model, requests)


@np.errstate(all="ignore")
def evaluate_shard(chunks: list[ChunkFits], model: Model, requests: Requests) -> tuple[Floats, Floats, Floats]:
    """Return a shard's log likelihoods Σ w·log f (fits,) without random effects, their gradients, and their
    information.

    A gradient is X′f′, and then by the auxiliary parameters. The information (fits, p, p) is a lower triangle of
    X′|f″|X, which is the observed one if the family is concave.
    """
    if TwoLevel.applies(model, requests.rule):
        without = replace(requests, factor=requests.factor[:, :0, :0])
        evaluations = (chunk.compiled(without, information=True, auxiliary_columns=False) for chunk in chunks)
        return total((part.value, part.gradient, cast(Floats, part.information)) for part in evaluations)
    count, size = requests.coefficients.shape
    value = np.zeros(count)
    gradient = np.zeros((count, size + requests.auxiliary.shape[1]))
    lower = np.zeros((count, size, size))
    for piece in _pieces(chunks, model, requests):
        integrand = _at_zero(piece)
        rows = piece.chunk.rows
        places = np.atleast_1d(piece.places)
        terms = terms_at_zero(integrand)
        values, by_local = integrand.without_effects()
        copies = 1.0 if piece.copies is None else piece.copies
        by_local = (terms.value_by_local + by_local) * copies
        starts = piece.runs.starts(len(rows.y))
        by_auxiliary = integrand.family.pull_back(by_local, rows, integrand.auxiliary, starts)
        value[places] += piece.runs.total(terms.value * copies) + piece.total(values + piece.chunk.constants)
        gradient[places] += np.hstack([piece.column_sums(terms.slope * copies), by_auxiliary.T])
        piece.add_gram(np.abs(terms.curve) * copies, lower)
    return value, gradient, lower


@np.errstate(all="ignore")
def residual_moments(chunks: list[ChunkFits], model: Model, requests: Requests) -> Floats:
    """Return a shard's sums (2, fits, nested effects) for moment estimates of the variances, from the fit without
    random effects.

    In a group, an effect's squared score exceeds its information I by I² times the effect's variance, on average. Row 0
    sums the excess and row 1 sums I², both over (1 + I)², so their ratio estimates the variance.
    """
    sums = np.zeros((2, len(requests.fits), sum(model.parameters.random.sizes)))
    for piece in _pieces(chunks, model, requests):
        for effect, terms in enumerate(moments_by_group(_at_zero(piece))):
            sums[:, np.atleast_1d(piece.places), effect] += piece.runs.total(terms)
    return sums


def moments_by_group(integrand: Integrand) -> Iterator[Floats]:
    """Yield, for each nested effect, the groups' terms (2, groups) of a moment estimate of its variance.

    With the effects at zero, a group has the score s = Σ w·f′·z and the information I = Σ w·|f″|·z². The terms are s² −
    I and I², both over (1 + I)².
    """
    rows = integrand.rows
    terms = terms_at_zero(integrand)
    for column, level in enumerate(np.repeat(np.arange(rows.tree.depth), integrand.sizes)):
        z = rows.z[column : column + 1]
        starts = rows.tree.starts[level]
        score = segment_dot(z, terms.slope, starts)[0]
        information = segment_dot(z**2, np.abs(terms.curve), starts)[0]
        yield moment_terms(score, information)


def moment_terms(score: Floats, information: Floats) -> Floats:
    """Return the numerator and the denominator (2, groups) that each group adds to a moment estimate of an effect's
    variance.

    The squared `score` exceeds the `information` I by I² times the variance, on average. Dividing by (1 + I)² keeps
    large groups from dominating.
    """
    return np.asarray(np.array([score**2 - information, information**2]) / (1 + information) ** 2)


def crossed_scores(chunks: list[ChunkFits], model: Model, requests: Requests) -> Floats:
    """Return a shard's score Σ w·f′·z and information Σ w·|f″|·z² of each crossed effect (2, Q), for one fit with all
    effects at zero.
    """

    def of_piece(piece: Piece) -> Floats:
        """Return one piece's score Σ w·f′·z and information Σ w·|f″|·z² of each crossed effect (2, Q), with all effects
        at zero.
        """
        terms = terms_at_zero(_at_zero(piece))
        crossed = piece.chunk.rows.crossed
        squared = replace(crossed, values=crossed.values**2)
        return np.vstack([crossed.sums(terms.slope[None]), squared.sums(np.abs(terms.curve)[None])])

    return total(map(of_piece, _pieces(chunks, model, requests)))
