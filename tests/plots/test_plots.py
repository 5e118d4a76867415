import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxwf as wf
from jaxwf import plots
from tests.made_up import solution_for

AWKWARD = "_$\\frac{$ [red]\x1b"


def drawn(figure, label, panel=0):
    (artist,) = [
        child for child in figure.axes[panel].get_children() if str(child.get_label()).startswith(label)
    ]
    return artist


def depth(figure, label):
    values, _, baseline = drawn(figure, label).get_data()
    return values - baseline


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.fixture
def small():
    """Slot 1 empties the battery; of the 9 J that come next it holds 8."""
    gains = [[1, 0.5], [2, 0.01], [1, 1]]
    problem = wf.Problem(gains=gains, energy=[5.0, 0, 9], inputs="bpsk", capacity=8.0, peak_power=10.0)
    return problem, solution_for(problem, [[2, 1], [2, 0], [4, 4]], np.log([4, 4, 6]))


def test_water_stands_on_mercury_on_ground(small):
    figure = plots.water_levels(*small)
    np.testing.assert_allclose(depth(figure, "ground"), [1, 2, 0.5, 1.15 * 6, 1, 1])
    np.testing.assert_allclose(depth(figure, "mercury"), [1, 1, 1.5, 0, 1, 1])
    np.testing.assert_allclose(figure.axes[0].patches[2].get_data().values[[0, 1, 2, 4, 5]], [4, 4, 4, 6, 6])
    assert [segment[0, 0] for segment in drawn(figure, "new epoch").get_segments()] == [2]
    assert drawn(figure, "arrivals").get_offsets()[:, 0].tolist() == [0, 2]
    assert plots.water_levels(*small, slots=slice(1, None)).axes[0].get_xlim() == (1, 3)


@pytest.mark.parametrize("log_level", [5000, np.inf])
def test_a_huge_level_leaves_the_water_to_scale(small, log_level):
    problem, solution = small
    figure = plots.water_levels(problem, solution_for(problem, solution.powers, log_level))
    values, _, baseline = figure.axes[0].patches[2].get_data()
    np.testing.assert_allclose(values - baseline, solution.powers.ravel())
    assert drawn(figure, "level off the scale") and figure.axes[0].get_ylim()[1] < 10


def test_water_at_the_peak_power_lies_on_the_ground(small):
    problem, solution = small[0].replace(peak_power=8.0), small[1]
    figure = plots.water_levels(
        problem, solution_for(problem, solution.powers, [np.log(4), np.log(4), np.inf])
    )
    np.testing.assert_allclose(depth(figure, "water at peak"), [0, 0, 0, 0, 4, 4])
    np.testing.assert_allclose(depth(figure, "mercury")[4:], 0)


def test_energy_battery_and_power(small):
    figure = plots.energy(*small)
    np.testing.assert_allclose(drawn(figure, "arrived").get_data().values, [5, 5, 14])
    np.testing.assert_allclose(drawn(figure, "spent").get_ydata(), [0, 3, 5, 13])
    np.testing.assert_allclose(depth(figure, "lost to a full battery: 1 J"), [0, 0, 1])
    figure = plots.battery(*small)
    np.testing.assert_allclose(drawn(figure, "charge").get_ydata(), [5, 2, 2, 0, 8, 0])
    assert set(drawn(figure, "capacity").get_ydata()) == {8}
    assert drawn(figure, "lost").get_offsets()[:, 0].tolist() == [2]
    figure = plots.power(*small)
    np.testing.assert_allclose(depth(figure, "stream 1 (bpsk)"), [1, 0, 4])
    assert set(drawn(figure, "peak power").get_ydata()) == {10}
    swapped = solution_for(small[0], small[1].powers, rotations=np.eye(2)[::-1])
    np.testing.assert_allclose(depth(plots.power(small[0], swapped), "mode 1"), [1, 0, 4])


def test_many_slots_are_merged_and_keep_their_energy():
    gains = np.random.default_rng(0).chisquare(1, (10_001, 30, 2))
    powers = np.maximum(3 - 1 / gains, 0)
    problem = wf.Problem(gains=gains, energy=powers.sum((1, 2)), inputs="gaussian")
    figure = plots.overview(problem, solution_for(problem, powers, np.log(3)))
    values, edges, baseline = figure.axes[0].patches[1].get_data()
    assert len(values) <= 200
    np.testing.assert_allclose(values, 3)
    np.testing.assert_allclose(60 * (values - baseline) @ np.diff(edges), powers.sum())
    render(figure)


@pytest.mark.parametrize(("gain", "log_level"), [(0.0, np.inf), (1.0, 0.0), (1.0, -np.inf), (1.0, np.nan)])
def test_one_silent_slot(gain, log_level):
    problem = wf.Problem(gains=[[gain]], energy=[0.0], inputs="gaussian", capacity=0.0)
    solution = solution_for(problem, [[0]], log_level)
    render(plots.overview(problem, solution))
    render(plots.received_constellation(problem, solution))


def test_received_points_are_those_of_the_precoder():
    rotation = np.array([[0.6, 0.8j], [0.8, -0.6j]])
    problem = wf.Problem(gains=[[4.0, 1.0]], energy=[5.0], inputs=["qpsk", "bpsk"])
    solution = solution_for(problem, [[4, 1]], rotations=rotation)
    figure = plots.received_constellation(problem, solution, modes=[1])
    assert drawn(figure, "before").get_offsets().tolist() == [[-1, 0], [1, 0]]
    row = np.asarray(solution.precoders)[0, 1]
    expected = np.array([row @ [first, second] for first in wf.qam(4).points for second in (-1, 1)])
    found = np.asarray(drawn(figure, "after", 1).get_offsets()) @ [1, 1j]
    np.testing.assert_allclose(np.sort(found.round(9)), np.sort(expected.round(9)))


def test_a_large_alphabet_is_sampled():
    problem = wf.Problem(gains=np.ones((1, 16)), energy=[16.0], inputs="16qam")
    solution = solution_for(problem, np.ones((1, 16)), rotations=np.fft.fft(np.eye(16)) / 4)
    figure = plots.received_constellation(problem, solution, ax=Figure().subplots())
    assert len(drawn(figure, "before").get_offsets()) == 16
    assert 16 < len(drawn(figure, "after").get_offsets()) <= 4096


CHOICES = [("bpsk", "bpsk"), ("4pam", "4pam"), ("4pam", None), (None, "gaussian")]


def choosing(index, powers, per="slot", choices=CHOICES):
    powers = np.asarray(powers, float)
    inputs = wf.AdaptiveModulation(choices, per)
    problem = wf.Problem(gains=np.ones_like(powers), energy=np.full(len(powers), 9.0), inputs=inputs)
    return problem, solution_for(problem, powers, np.log(5), modulation=index and np.asarray(index))


def rows_of(ax):
    """Each row's name, and the share that its bar shows in each column."""
    names = [label.get_text() for label in ax.get_yticklabels()]
    bars = [bar.get_data() for bar in ax.patches]
    return {
        n: ((bar.values - bar.baseline) / 0.8).round(9).tolist() for n, bar in zip(names, bars, strict=True)
    }


def test_the_overview_shows_the_choice_of_each_slot_that_sends():
    figure = plots.overview(*choosing([2, 1, 0, 2], [[1, 0], [0, 0], [1, 1], [2, 0]]))
    assert len(figure.axes) == 5 and drawn(figure, "stream 1", 1).get_label() == "stream 1"
    assert rows_of(figure.axes[2]) == {"bpsk, bpsk": [0, 0, 1, 0], "4-pam, off": [1, 0, 0, 1]}
    render(figure)
    render(plots.overview(*choosing([0], [[0, 0]])))


def test_a_bar_is_as_thick_as_its_share_of_subcarriers_or_slots():
    powers = np.ones((2, 4, 2))
    powers[1, 3] = 0
    (ax,) = plots.modulation(*choosing([[0, 1, 1, 1], [0, 0, 1, 1]], powers, "subcarrier")).axes
    assert rows_of(ax) == {"bpsk, bpsk": [0.25, 0.5], "4-pam, 4-pam": [0.75, 0.25]}
    assert rows_of(plots.modulation(*choosing([0, 0], powers)).axes[0]) == {"bpsk, bpsk": [1, 1]}
    (ax,) = plots.modulation(*choosing([0, 1, 1, 1] * 400, np.ones((1600, 2)))).axes
    assert rows_of(ax) == {"bpsk, bpsk": [0.25] * 400, "4-pam, 4-pam": [0.75] * 400}


def test_the_rarest_of_many_choices_share_a_row():
    index, choices = [0, 1, 2, *range(3, 14), *range(3, 14)], [(f"{size}pam",) for size in range(3, 17)]
    rows = rows_of(plots.modulation(*choosing(index, np.ones((25, 1)), choices=choices)).axes[0])
    assert list(rows) == [*(f"{size}-pam" for size in range(6, 17)), "3 others"]
    assert rows["3 others"] == [1] * 3 + [0] * 22


def test_received_points_are_those_of_the_channels_own_choice():
    arguments = choosing([[0, 2], [3, 1]], np.full((2, 2, 2), 5), "subcarrier")
    figure = plots.received_constellation(*arguments, slot=0, subcarrier=1)
    np.testing.assert_allclose(drawn(figure, "before").get_offsets(), [[-3, 0], [-1, 0], [1, 0], [3, 0]])
    assert figure.axes[0].get_xlabel().endswith("4-pam, off)")
    sampled = np.asarray(drawn(plots.received_constellation(*arguments, slot=1), "before").get_offsets())
    np.testing.assert_allclose(sampled.var(0), [0, 5], rtol=0.1)


@pytest.mark.parametrize("index", [None, [4], [-1], [0.5], [0, 0]])
def test_choices_that_are_not_the_problems_are_refused(index):
    for draw in plots.modulation, plots.received_constellation:
        with pytest.raises(ValueError, match="`solution.modulation`"):
            draw(*choosing(index, [[1, 1]]))


def test_each_of_several_bounds_is_named(small):
    figure = plots.comparison({"a": small[1]}, upper_bound={"fixed inputs": 9, "any": 11})
    assert drawn(figure, "upper bound, fixed inputs: 9").get_xdata() == [9, 9]
    assert drawn(figure, "upper bound, any: 11").get_xdata() == [11, 11]


def test_scores(small):
    problem, first = small
    stats = {"history": np.array([1.0, 2, 3]), "closed_form_bits": 2.5, "upper_bound_bits": 9.0}
    second = solution_for(problem, first.powers / 2, stats=stats)
    figure = plots.convergence(second)
    assert drawn(figure, "estimate").get_ydata().tolist() == [1, 2, 3]
    assert drawn(figure, "upper bound").get_ydata() == [9, 9]
    (ax,) = plots.comparison({"half": second, "all": first}, upper_bound=9).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["all", "half"]
    assert [bar.get_width() for bar in ax.patches] == [first.total_bits, second.total_bits]
    (ax,) = plots.bits_against_energy([100, 1], {"a": [7, 2]}, stderr={"a": [0.1, 0.1]}).axes
    assert ax.lines[0].get_xydata().tolist() == [[1, 2], [100, 7]] and ax.get_xscale() == "log"


def test_text_stays_text_and_nothing_global_changes(small):
    settings, open_figures = matplotlib.rcParams.copy(), plt.get_fignums()
    curves = plots.bits_against_energy([1, 2], {AWKWARD: [1, 2]})
    assert curves.axes[0].get_legend().get_texts()[0].get_text() == AWKWARD[:-1] + " "
    for figure in (curves, plots.overview(*small, title=AWKWARD), plots.comparison({AWKWARD: small[1]})):
        render(figure)
    assert curves._repr_png_().startswith(b"\x89PNG")
    assert matplotlib.rcParams.copy() == settings and plt.get_fignums() == open_figures


@pytest.mark.parametrize("draw", [plots.water_levels, plots.energy, plots.battery, plots.power])
def test_draws_on_the_given_axes(small, draw):
    figure = Figure()
    ax = figure.subfigures(2)[0].subplots()
    assert draw(*small, ax=ax) is figure and ax.has_data()


def test_mistakes_name_the_argument(small):
    other = wf.Problem(gains=[[1.0]], energy=[1.0], inputs="bpsk")
    for call, message in [
        (lambda: plots.energy(other, small[1]), "pass the problem that was solved"),
        (lambda: plots.water_levels(*small, slots=slice(5, 9)), "`slots`"),
        (lambda: plots.water_levels(*small, subcarrier=1), "`subcarrier`"),
        (lambda: plots.received_constellation(*small, slot=3), "`slot`"),
        (lambda: plots.convergence(small[1]), "optimize_precoders"),
        (lambda: plots.bits_against_energy([1, 2], {"a": [1]}), "one length"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
