import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxlyap as jl


@pytest.fixture(autouse=True)
def settings_are_left_alone():
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.fixture(scope="module")
def plane():
    over = {"a": [0.1, 0.2, 1.4, 9], "b": [0, 0.1, 0.3]}
    return jl.sweep(jl.systems.Henon(), over=over, steps=300, transient=500, progress=False)


@pytest.mark.slow
def test_a_plane_is_centred_on_zero_with_escapes_masked(plane):
    ax = jl.plot.plane(plane)
    mesh = ax.collections[0]
    assert mesh.norm(0) == 0.5 and (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert mesh.get_array().mask.tolist() == [[False, False, False, True]] * 3
    assert_allclose(mesh.get_array()[2, :3], plane.exponents[:3, 2, 0])
    assert "escaped" in ax.get_legend().get_texts()[0].get_text()
    # At b = 0 the second exponent is -inf, which is no failure.
    assert not jl.plot.plane(plane, exponent=1).collections[0].get_array().mask[0, :3].any()


def test_regimes_get_a_legend(plane):
    codes = np.where(plane.ok, jl.Regime.code_of("chaotic"), jl.Regime.code_of("escaped"))
    ax = jl.plot.plane(plane.assign(regime=(("a", "b"), codes)))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["chaotic", "escaped"]


@pytest.mark.lowest
def test_a_spectrum_has_bands_of_two_errors(plane):
    line, given = plane.sel(b=0.3), plt.subplots()[1]
    assert jl.plot.spectrum(line, ax=given) is given and given.get_xlabel() == "a"
    assert_allclose(given.lines[1].get_ydata(), line.exponents[:, 0])
    top = given.collections[0].get_paths()[0].vertices[:, 1].max()
    assert_allclose(top, (line.exponents + 2 * line.error).max())


def test_a_bifurcation_diagram(plane):
    over = {"a": plane.a.values}
    orbits = jl.sweep(jl.systems.Henon(), over=over, analysis="orbit", steps=5, transient=500)
    above, below = jl.plot.bifurcation(orbits, plane.sel(b=0.3))
    x = above.lines[0].get_ydata().reshape(4, 5)
    assert_allclose(x[1], (-0.7 + (0.49 + 0.8) ** 0.5) / 0.4)
    assert np.isnan(x[3]).all() and below.get_xlabel() == "a"


def test_convergence_weights_and_orbits():
    study = jl.convergence(lambda t: t + 1, 0, horizons=[99, 9], weights="uniform", observable=abs)
    ax = jl.plot.convergence(study, 1, slopes=[1])
    assert ax.get_xscale() == ax.get_yscale() == "log"
    assert_allclose(ax.lines[0].get_xydata(), [[9, 3], [99, 48]])
    assert_allclose(ax.lines[1].get_ydata(), [6, 66])
    assert_allclose(jl.plot.weights([lambda tau: tau]).lines[0].get_ydata().max(), 2, rtol=0.01)
    assert_allclose(jl.plot.orbit([1, 2, 4]).lines[0].get_xydata(), [[1, 2], [2, 4]])
    assert_allclose(jl.plot.orbit([1 + 2j]).lines[0].get_xydata(), [[1, 2]])


def test_the_wrong_result_gets_advice(plane):
    with pytest.raises(ValueError, match="sweep over 1 parameter.*isel"):
        jl.plot.spectrum(plane)
    with pytest.raises(ValueError, match="Known: .*exponents"):
        jl.plot.plane(plane, "digits")


def test_axes_may_come_in_any_order(plane):
    mixed = plane.isel(a=[2, 0, 3, 1], b=[2, 0, 1])
    mesh = jl.plot.plane(mixed).collections[0]
    assert_allclose(mesh.get_coordinates()[:, 0, 1], [-0.05, 0.05, 0.2, 0.4])
    assert_allclose(mesh.get_array()[2, :3], plane.exponents[:3, 2, 0])
    assert_allclose(jl.plot.spectrum(mixed.sel(b=0.3)).lines[1].get_xdata(), [0.1, 0.2, 1.4, 9])
    assert np.ptp(jl.plot.plane(plane.isel(b=[2])).get_ylim()) > 0


def test_escaped_ranges_are_marked_and_kept_in_view(plane):
    ax = jl.plot.spectrum(plane.sel(b=0.3))
    (span,) = ax.patches
    corners = span.get_patch_transform().transform(span.get_path().vertices)
    assert ax.get_xlim() == (0.1, 9) and corners[:, 0].min() == pytest.approx(5.2)
    assert "escaped" in ax.get_legend().get_texts()[-1].get_text()
    assert jl.plot.spectrum(plane.sel(b=0.3, a=[1.4, 9])).lines[1].get_marker() == "."


def test_one_result_is_drawn_in_order(plane):
    result = jl.spectrum(lambda x: [x[0] / 2, x[1] / 4], [1, 1], steps=300, transient=500)
    assert_allclose(
        jl.plot.spectrum(result).lines[1].get_xydata(), [[1, -np.log(2)], [2, -np.log(4)]]
    )
    assert jl.plot.spectrum(plane.sel(a=9, b=0.3)).get_title() == "status: escaped"
    assert "infty" in jl.plot.spectrum(plane.sel(a=0.1, b=0)).texts[0].get_text()


def test_flows_are_lines_that_break_where_they_wrap():
    t = np.arange(100) / 10
    wrapped = np.stack([(t + 0.05) % 4, np.sin(t)], axis=1)
    (line,) = jl.plot.orbit(wrapped).lines
    assert line.get_linestyle() == "-" and np.isnan(line.get_xdata()).sum() == 2
    hopping = np.stack([np.cos(20 * t), np.sin(20 * t)], axis=1)
    for states, style in ((hopping, {}), (wrapped, {"lines": False}), (wrapped, {"markersize": 1})):
        assert jl.plot.orbit(states, **style).lines[0].get_linestyle() == "None"
    assert jl.plot.orbit(hopping, lines=True, lw=2).lines[0].get_linestyle() == "-"
    with pytest.raises(ValueError, match="`coordinates` must be two numbers below 2"):
        jl.plot.orbit(wrapped, (0, 2))


def bar_ticks(ax):
    ax.figure.canvas.draw()
    return list(ax.collections[0].colorbar.get_ticks()), ax.collections[0].colorbar.ax.get_ylim()


def test_a_colour_bar_has_round_ticks_and_no_unused_half(plane):
    def drawn(values, error=1e-4):
        shaped = plane.exponents.dims, np.resize(values, plane.exponents.shape[::-1]).T
        return jl.plot.plane(
            plane.assign(exponents=shaped, error=0 * plane.ok + error + 0 * plane.exponent)
        )

    assert bar_ticks(drawn([-0.77, 0.46])) == ([-0.8, -0.4, 0, 0.25, 0.5], (-0.8, 0.5))
    assert bar_ticks(drawn([-2e-4, 0.051]))[1] == pytest.approx((0, 0.06))
    assert bar_ticks(drawn([-1.7, 0.04], error=0.02)) == ([-2, -1, 0], (-2, 0))
    # Weak chaos has a scale of its own, and so is not washed out.
    assert bar_ticks(drawn([-1.0, 0.017]))[1] == pytest.approx((-1, 0.02))


def test_statuses_are_drawn_by_name(plane):
    legend = jl.plot.plane(plane, "status").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["ok", "escaped"]


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.lowest
def test_legends_are_clear_of_the_data_and_within_the_figure(plane, layout):
    for draw in (jl.plot.weights, lambda ax: jl.plot.spectrum(plane.sel(b=0.3), ax=ax)):
        figure, (ax, neighbour) = plt.subplots(1, 2, figsize=(9, 3), layout=layout)
        draw(ax=ax)
        draw(ax=neighbour)
        figure.canvas.draw()
        boxes = [one.get_legend().get_window_extent() for one in (ax, neighbour)]
        assert not any(box.overlaps(one.bbox) for box in boxes for one in (ax, neighbour))
        assert boxes[1].x1 <= figure.bbox.x1


def test_a_weight_has_one_colour():
    def colours(*weights):
        return [line.get_color() for line in jl.plot.weights(list(weights)).lines]

    usual = dict(zip(jl.weights.names, colours(*jl.weights.names), strict=True))
    assert len(set(usual.values())) == len(usual)
    own, shear, bump = colours(lambda tau: tau, "shear", jl.weights.Bump(2))
    assert (shear, bump) == (usual["shear"], usual["wba"]) and own not in usual.values()
    study = jl.convergence(lambda t: t + 1, 0, horizons=[99, 9], weights="left", observable=abs)
    assert jl.plot.convergence(study, 1).lines[0].get_color() == usual["left"]


def test_angles_are_wrapped():
    over = {"params": [1.0, 4.0]}
    orbits = jl.sweep(lambda x, turn: x + turn, 0.0, 1.0, over=over, analysis="orbit", steps=3)
    (ax,) = jl.plot.bifurcation(orbits, wrap=(-np.pi, np.pi))
    assert_allclose(ax.lines[0].get_ydata(), [0, 1, 2, 0, 4 - 2 * np.pi, 8 - 2 * np.pi])
    ax.figure.canvas.draw()
    assert {r"$-\pi$", r"$\pi/2$", "$0$"} <= {label.get_text() for label in ax.get_yticklabels()}
    states = np.array([[1.25, 7.5, -0.25]])
    assert_allclose(jl.plot.orbit(states, (2, 1), wrap=1).lines[0].get_xydata(), [[0.75, 7.5]])
    assert_allclose(jl.plot.orbit(states, wrap={0: 1, 1: 2}).lines[0].get_xydata(), [[0.25, 1.5]])
    with pytest.raises(ValueError, match="`wrap` must be a period"):
        jl.plot.orbit(states, wrap=True)


def regimes_and_periods(regimes, periods):
    codes = np.vectorize(jl.Regime.code_of)(regimes)
    variables = {"regime": codes, "period": np.array(periods), "ok": codes >= 0}
    data = xr.Dataset({name: (("b", "a"), values) for name, values in variables.items()})
    data["peaks"] = ("b", "a", "component"), np.stack([data.period * 0, data.period * 3], axis=-1)
    return data.assign_coords(a=[0, 1, 2], b=[0, 1]).transpose("a", "b", ...)


def test_periods_and_peaks_have_a_legend_with_chaos_and_escape_set_apart():
    regimes = [["periodic"] * 3, ["chaotic", "escaped", "undecided"]]
    data = regimes_and_periods(regimes, [[1, 8, 1], [np.nan] * 3])

    def names_by_cell(*arguments, **settings):
        ax = jl.plot.plane(data, *arguments, **settings)
        legend, mesh = ax.get_legend(), ax.collections[-1]
        names = {patch.get_facecolor(): patch.get_label() for patch in legend.get_patches()}
        return [names.get(tuple(cell)) for cell in mesh.to_rgba(mesh.get_array()).reshape(-1, 4)]

    others = ["chaotic", "escaped", "unknown"]
    assert names_by_cell("period") == ["1", "8", "1", *others]
    assert names_by_cell("peaks", component=1) == ["3", "24", "3", *others]
    data["period"] = data.period * 1.1  # A flow's periods get a colour bar.
    assert names_by_cell("period") == [None] * 3 + others
