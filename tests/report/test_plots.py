"""A fit's plots."""

import io

import numpy as np
import pytest
from matplotlib import pyplot

import ebgmm_fast as ebgmm
from fits import DATA, FIT, NESTED, ODDLY_NAMED, TWO
from support import kinds_of_fit


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_visual_iv_plot_shows_the_cells_and_both_lines():
    (ax,), line = FIT.plot("visual_iv").axes, FIT.visual_iv()
    points = ax.collections[0]
    np.testing.assert_allclose(points.get_offsets(), np.c_[line.first_stage, line.reduced_form])
    rows = np.bincount(DATA["cell"], DATA["z"])
    np.testing.assert_allclose(points.get_sizes() / points.get_sizes().max(), rows / rows.max())
    through_zero, free = (np.polyfit(*each.get_data(), 1) for each in ax.lines[:2])
    np.testing.assert_allclose(through_zero, [FIT.gmm.params[0], 0], atol=1e-9)
    np.testing.assert_allclose(free, [line.slope.params[0], line.intercept.params[0]])


def test_the_other_plots_show_the_fits_numbers():
    figure, (first, second, third) = pyplot.subplots(3)
    assert TWO.plot("estimates", param="t0", ax=first) is figure
    intervals = [each.get_xdata() for each in first.lines[::2]]
    np.testing.assert_allclose(intervals, [e.conf_int()[1] for e in (TWO.gmm, TWO.bc, TWO.eb)])
    TWO.plot("path", param="t0", ax=second)
    s, values = second.lines[0].get_data()
    np.testing.assert_allclose(values, TWO.path(s).params[:, 1])
    assert s[0] == 0 < TWO.sigma2 < s[-1]
    TWO.plot("errors", ax=third)
    shown = {
        int(t.get_text()): y
        for t, y in zip(third.get_xticklabels(), third.lines[0].get_ydata(), strict=True)
    }
    assert shown == pytest.approx(dict(enumerate(TWO.predicted_errors().values / 3000**0.5)))


@pytest.mark.slow
def test_every_kind_of_fit_draws_what_it_can():
    for fit in [*kinds_of_fit().values(), NESTED, ODDLY_NAMED]:
        figure = fit.plot()
        figure.savefig(io.BytesIO(), format="png", dpi=30)  # a label read as math would fail here
        assert len(figure.axes) == (len(fit.gmm.params) == 1) + (1 if fit is NESTED else 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO.plot("visual_iv"), "this fit has several"),
        (lambda: NESTED.plot("path"), "σ² is not identified"),
        (lambda: FIT.plot("scatter"), "kind must be one of"),
        (lambda: FIT.plot(param="x"), "param must be one of"),
        (lambda: FIT.plot(ax=pyplot.gca()), "ax holds one plot"),
    ],
)
def test_plots_that_cannot_be_drawn(call, message):
    with pytest.raises(ebgmm.InputError, match=message):
        call()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setattr("ebgmm_fast.support.extras.find_spec", lambda name: None)
    for call, extra in ((FIT.plot, "plots"), (FIT.tidy, "tables")):
        with pytest.raises(ModuleNotFoundError, match=rf"ebgmm_fast\[{extra}\]"):
            call()
