"""Whole searches, fed by outcomes that are drawn from a known curve."""

import numpy as np
import pytest
from scipy.special import expit, ndtr, ndtri

from countlab.study.solve.curve import solve
from countlab.study.solve.span import Span, first_round, most_rounds, next_round

# A two-sided z-test has 80% power where the effect is this many standard errors.
NEEDED = ndtri(0.975) + ndtri(0.8)


def z_test(effect):
    return ndtr(effect - ndtri(0.975)) + ndtr(-effect - ndtri(0.975))


def tossing(power):
    return lambda value, count, rng: (rng.random(count) < power(value)).astype(float)


def search(span, draws, budget, rng, measure="power", target=0.8):
    """The solution for each of several `draws`, and the fits by value after each round."""
    rounds, outcomes = [first_round(span, budget)], [{} for _ in draws]
    while True:
        for draw, found in zip(draws, outcomes, strict=True):
            for value, count in rounds[-1].items():
                earlier = found.get(value, [])
                found[value] = np.append(earlier, draw(value, count - len(earlier), rng))
        solutions = [solve(span, measure, target, found) for found in outcomes]
        grown = next_round(
            span, rounds[-1], [each.values_to_try for each in solutions if each.values_to_try], budget
        )
        if grown == rounds[-1]:
            return solutions, rounds
        rounds.append(grown)


def answers(span, draw, budget, searches, **target):
    rng = np.random.default_rng(1)
    return np.array([search(span, [draw], budget, rng, **target)[0][0].answer for _ in range(searches)]).T


KNOWN = {
    "size": (Span(10, 1000, 2), lambda n: z_test(NEEDED * np.sqrt(n / 151)), 152),
    "few clusters": (Span(6, 100, 2), lambda n: z_test(NEEDED * np.sqrt((n - 4) / 19.5)), 24),
    "plateau": (Span(2, 500, 1), lambda n: z_test(NEEDED * np.sqrt((1 + 12 / 20.5) / (1 + 12 / n))), 21),
    "cliff": (Span(2, 5000, 1), lambda n: expit((n - 200) / 8), 212),
    "effect": (Span(-1, 0, gap=1 / 30, from_high=True), lambda b: z_test(b / 0.13), -0.13 * NEEDED),
}


@pytest.mark.parametrize("case", KNOWN)
def test_the_interval_holds_the_known_answer(case):
    span, power, known = KNOWN[case]
    value, lower, upper = answers(span, tossing(power), 600, 200)
    assert np.mean((lower <= known) & (known <= upper)) >= 0.9
    assert ((lower <= value) & (value <= upper)).all()
    assert np.median(value) == pytest.approx(known, rel=0.03)
    # It does not hold it merely by being wide: the answers' own spread would give 3.9 sds.
    assert np.median(upper - lower) <= 5 * value.std() + span.step


def test_the_interval_holds_the_size_for_a_width():
    def widths(size, count, rng):
        return 4 / np.sqrt(size - 3) * rng.gamma(size / 2, 2 / size, count)

    value, lower, upper = answers(Span(4, 500, 1), widths, 400, 200, measure="width", target=0.3)
    assert np.mean((lower <= 181) & (upper >= 181)) >= 0.9
    assert np.median(value) == pytest.approx(181, abs=1)


def test_fits_go_near_each_methods_answer_and_keep_to_the_budget():
    draws = [tossing(lambda n, k=k: z_test(NEEDED * np.sqrt(n / k))) for k in (50, 400)]
    solutions, rounds = search(Span(4, 4000, 4), draws, 2000, np.random.default_rng(2))
    assert [each.answer.value for each in solutions] == pytest.approx([50, 400], rel=0.12)
    assert (sum(rounds[-1].values()), len(rounds)) == (2000, most_rounds(Span(4, 4000, 4), 2000))
    for known in (50, 400):
        assert sum(fits for value, fits in rounds[-1].items() if 0.7 < value / known < 1.4) > 800
    assert all(value % 4 == 0 for value in rounds[-1])


def test_a_larger_budget_keeps_every_fit():
    span, power, _ = KNOWN["size"]
    small, large = (search(span, [tossing(power)], n, np.random.default_rng(3))[1][-1] for n in (700, 3000))
    assert all(large[value] >= fits for value, fits in small.items())


@pytest.mark.parametrize(("power", "expected"), [(0, np.nan), (0.3, np.nan), (1, 10)])
def test_a_plain_answer_stops_the_search_early(power, expected):
    (found,), rounds = search(Span(10, 90, 2), [tossing(lambda n: power)], 5000, np.random.default_rng(4))
    np.testing.assert_equal(list(found.answer), [expected] * 3)
    assert sum(rounds[-1].values()) <= 400


def test_an_answer_at_the_edge_of_the_range_has_an_open_interval():
    value, _, upper = answers(Span(10, 152, 2), tossing(KNOWN["size"][1]), 400, 20)
    assert 0 < np.isnan(value).mean() < 1
    assert np.isposinf(upper[~np.isnan(value)]).mean() > 0.7


def test_the_fits_say_which_way_a_key_that_is_no_effect_helps():
    draw = tossing(lambda sd: z_test(NEEDED * np.sqrt(0.35 / (0.1 + sd**2))))
    value, *_ = answers(Span(0, 2, gap=0.5, may_turn=True), draw, 2000, 3)
    assert value == pytest.approx(0.5, rel=0.06)


@pytest.mark.parametrize(("measure", "target"), [("power", 0.8), ("width", 2)])
def test_a_size_whose_fits_fail_is_no_answer(measure, target):
    def outcomes(size, count, rng):
        return np.full(count, 1.0 if size >= 20 else np.nan)

    assert answers(Span(4, 100, 4), outcomes, 1000, 1, measure=measure, target=target)[0] == 20
    assert np.isnan(answers(Span(4, 16, 4), outcomes, 1000, 1, measure=measure, target=target)).all()
