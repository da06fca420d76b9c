import io
import itertools

import matplotlib.image
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from decbench.algorithms.built_in import BUILT_IN
from decbench.experiments.run_record import Trace
from decbench.report import figures
from decbench.report.curves import iteration_curve, sweeps_curve, thinned, time_curve
from decbench.report.panels import PANELS
from decbench.report.style import image_bytes, line_styles, paper_style
from tests.report.folders import HOSTILE, Fake, write_folder
from tests.report.views import study_of


def trace(iteration, J, sweeps=None):
    return Trace(*np.array([iteration, iteration, J, sweeps or J], dtype=float))


@pytest.fixture
def draw(tmp_path):
    def draw(runs, name="paper"):
        study = study_of(write_folder(tmp_path, runs))
        return figures.draw_figure(study, figures.shown_cases(study), list(PANELS) if name == "paper" else [name])

    with paper_style():
        yield draw


def texts(artist):
    return [text.get_text() for text in artist.findobj(Text) if text.get_text()]


def test_a_seed_that_ended_keeps_its_value_and_sparse_rows_are_joined():
    curve = iteration_curve([trace([0, 1], [0, 5]), trace([0, 1, 2, 4], [0, 1, 2, 9]), trace([0, 4], [0, 8])], False)
    assert np.array(curve[:4]).tolist() == [[0, 1, 2, 4], [0, 2, 4, 8], [0, 1, 2, 5], [0, 5, 5, 9]]


def test_the_search_holds_its_value_until_the_next_row():
    curve = time_curve([trace([0, 1, 10], [0, 5, 7])], True)
    assert curve.x[0] == 1 and set(curve.median[:-1]) == {5} and curve.median[-1] == 7


def test_sweeps_count_only_the_seeds_still_running():
    curve = sweeps_curve([trace([0, 1], [0, 0], [0, 10]), trace([0, 1, 2], [0, 0, 0], [0, 30, 4])], False)
    assert (curve.x.tolist(), curve.median.tolist()) == ([1, 2], [20, 4])


def test_a_million_rows_become_a_few_hundred_true_points():
    k = np.arange(1_000_001.0)
    curve = iteration_curve([thinned(Trace(k, k, np.sqrt(k), k))], False)
    assert len(curve.x) <= 600 and curve.x[[0, 1, -1]].tolist() == [0, 1, 1e6]
    assert np.array_equal(curve.median, np.sqrt(curve.x))


def test_the_papers_figure_has_three_rows_and_a_column_per_problem(draw):
    problems = ["broadcast", "recycling", "wireless", "boxpushing"]
    algos = [("em", 1, 687), ("bem", 0.1, 0), ("mbem", 0.01, 19)]
    figure = draw(
        [Fake(algo, pace=pace, sweeps=sweeps, problem=name) for name in problems for algo, pace, sweeps in algos]
    )
    assert figure.axes[0].get_gridspec().get_geometry() == (3, 4)
    time, iteration, sweeps = figure.axes[-3:]
    assert time.get_title() == "Box pushing"
    assert r"$|\mathcal{X}|$ = 4, $|\mathcal{A}^i|$ = 2, $|\mathcal{Y}^i|$ = 2,3" in texts(time)
    assert (time.get_xscale(), iteration.get_xscale(), sweeps.get_yscale()) == ("log", "linear", "log")
    assert [line.get_xdata()[-1] for line in time.lines[::2]] == [4, 0.4, 0.04]
    assert [set(line.get_ydata()) for line in sweeps.lines[::2]] == [{687}, {19}]
    assert {r"$T_{\max}$", r"$L_{\max}$", "(l)"} <= set(texts(sweeps))
    assert texts(figure.legends[0]) == ["EM", "BEM", "MBEM"]


def test_coinciding_curves_have_their_markers_apart(draw):
    (axes,) = draw([Fake(algo, range(100)) for algo in ("em", "bem", "mbem")], "j_vs_iteration").axes
    marked = np.sort(np.concatenate([markers.get_xdata() for markers in axes.lines[1::2]]))
    assert len(marked) == 9 and np.diff(marked).min() >= 10


def test_each_of_three_coinciding_lines_shows_in_grey():
    def grey(algos):
        figure = Figure((1, 0.3))
        axes = figure.add_axes((0, 0, 1, 1))
        for style in line_styles(algos).values():
            axes.plot([0, 1], [0, 0], **style | {"marker": ""})
        return matplotlib.image.imread(io.BytesIO(image_bytes(figure, "png")))[..., :3] @ [0.3, 0.59, 0.11]

    with paper_style():
        together = grey(["em", "bem", "mbem"])
        for others in itertools.combinations(["em", "bem", "mbem"], 2):
            assert (np.abs(together - grey(others)) > 0.2).sum() > 500


def test_built_in_algorithms_keep_their_style_and_all_styles_differ():
    styles = line_styles(["a", "b", *BUILT_IN, "c"])
    assert styles["mbem"] == line_styles(["mbem"])["mbem"]
    assert (
        len({style["marker"] for style in styles.values()})
        == len({style["color"] for style in styles.values()})
        == len(styles)
    )


def test_seeds_get_a_band_from_the_worst_to_the_best(draw):
    figure = draw([Fake(J=(0, top), seed=top) for top in (1, 3, 8)], "j_vs_iteration")
    (axes,) = figure.axes
    assert axes.lines[0].get_ydata().tolist() == [0, 3]
    assert {y for x, y in axes.collections[0].get_paths()[0].vertices if x == 1} == {1, 8}
    assert "median of 3 seeds" in figure.get_supxlabel()


def test_a_short_search_stays_readable_beside_a_long_run(draw):
    _, iteration, sweeps = draw([Fake("em", every=1000), Fake("mine", anytime=True)]).axes
    assert (iteration.get_xscale(), iteration.lines[2].get_drawstyle()) == ("symlog", "steps-post")
    assert len(sweeps.lines) == 2


def test_the_bound_falls_to_meet_the_best_value_and_the_meeting_is_in_view(draw):
    figure = draw([Fake("mine", (-1e15, 2, 5, 5), anytime=True, bounds=("nan", 900, 6, 5), horizon=3)], "j_vs_time")
    (axes,) = figure.axes
    bound, value, _ = (dict(line.get_xydata()) for line in axes.lines)
    assert [(value[time], bound[time]) for time in (1, 2, 3)] == [(2, 900), (5, 6), (5, 5)]
    assert 0 < axes.get_ylim()[0] < 2 and 6 < axes.get_ylim()[1] < 20
    assert texts(figure.legends[0]) == ["mine", "upper bound"] and "horizon = 3" in texts(axes)


def test_an_estimate_has_a_band_and_is_called_one(draw):
    figure = draw([Fake("fitted", (0, 3), J_error=0.25)], "j_vs_iteration")
    (axes,) = figure.axes
    assert {y for x, y in axes.collections[0].get_paths()[0].vertices if x == 1} == {2.5, 3.5}
    assert "estimated" in axes.get_ylabel() and "2 standard errors" in figure.get_supxlabel()


def test_long_labels_keep_the_parameter_that_tells_them_apart(draw):
    names = [f"fast-em ({'first_parameter=1, ' * 3}middle={value}{', last_parameter=1' * 3})" for value in (1, 2)]
    figure = draw(list(map(Fake, names)), "j_vs_time")
    first, second = figure.legends[0].get_texts()
    assert first.get_text().startswith("Fast EM (") and first.get_text() != second.get_text()
    assert 0 <= first.get_window_extent().x0 < first.get_window_extent().x1 <= figure.bbox.width


@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")
def test_runs_without_iterations_or_results_say_so(draw):
    figure = draw([Fake(J=(3,)), Fake(J=(), status="failed", problem="日本語")])
    assert [text for text in texts(figure) if text.startswith("no ")] == ["no timed iterations", "no sweeps"] + [
        "no results"
    ] * 3
    assert figure.axes[1].lines[1].get_xydata().tolist() == [[0, 3]]


def test_names_are_drawn_as_they_are_and_inside_the_figure(draw):
    figure = draw([Fake(name, problem=problem) for name in HOSTILE for problem in (HOSTILE[0], "W" * 300)], "sweeps")
    names = [*figure.legends[0].get_texts(), *(axes.title for axes in figure.axes)]
    assert [name.get_text() for name in names[:5]] == [*HOSTILE, HOSTILE[0]]
    for name in names:
        assert not name.get_parse_math()
        assert 0 <= name.get_window_extent().x0 < name.get_window_extent().x1 <= figure.bbox.width


def test_the_share_of_runs_near_the_best_counts_those_that_stay_there(tmp_path):
    runs = [
        Fake("a", (0, 99.5, 100), seed=0),
        Fake("a", (0, 99.5, 50, 99), seed=1),
        Fake("a", (0, 100, 98.9), seed=2),
        Fake("a", (-300, -202), pace=5, problem="costs"),
        Fake("b", (-200, -200), problem="costs"),
        Fake("b", (), status="refused"),
    ]
    cases = study_of(write_folder(tmp_path, runs))
    (axes,) = figures.draw_success(cases).axes
    a, b = (dict(line.get_xydata()) for line in axes.lines[::2])
    assert [a[min(a)], a[1], a[2], a[3], a[5], a[max(a)]] == [0, 0.25, 0.25, 0.5, 0.75, 0.75]
    assert set(b.values()) == {0.5}


def test_a_large_grid_is_drawn_in_three_parts_with_every_problem(tmp_path, monkeypatch):
    cases = study_of(write_folder(tmp_path, [Fake(problem=name, epsilon=k + 1) for name in "ab" for k in range(40)]))
    monkeypatch.setattr(figures, "draw_figure", lambda _study, part, _panels: "".join(case.problem for case in part))
    monkeypatch.setattr(figures, "image_bytes", lambda figure, _: figure)
    images = figures.render_figures(cases)
    assert set(images) == figures.possible_files() | {"success_vs_time.png", "success_vs_time.pdf"}
    assert [images[f"paper{part}.png"] for part in ("", "-2", "-3")] == ["a" * 12, "a" * 6 + "b" * 6, "b" * 12]
    assert "36 of the 80" in figures.omissions(cases)


@pytest.mark.parametrize(
    ("runs", "rows"),
    [
        ([Fake("bem", sweeps=0), Fake("em")], 3),
        ([Fake("bem", sweeps=0), Fake("fitted", sweeps=0)], 2),
        ([Fake("solve", anytime=True)], 2),
        ([Fake("iql", record={"details": {"episodes": 28}})], 2),
        ([Fake("fitted", sweeps=0, problem=name) for name in "abcde"], 1),
    ],
)
def test_the_main_figure_has_no_row_for_sweeps_that_nobody_makes(tmp_path, monkeypatch, runs, rows):
    monkeypatch.setattr(figures, "draw_figure", lambda _study, _cases, panels: panels)
    monkeypatch.setattr(figures, "image_bytes", lambda figure, _: figure)
    images = figures.render_figures(study_of(write_folder(tmp_path, runs)))
    assert images["paper.png"] == ["j_vs_time", "j_vs_iteration", "sweeps"][:rows]
