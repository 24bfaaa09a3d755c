import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles


def legend(ax):
    assert ax.get_xlabel() and ax.get_ylabel()
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_pictures_show_the_data():
    def cost(u):
        return -(u[0] ** 2)

    left, middle, right = pyplot.subplots(1, 3)[1]
    grid = sx.plot.slice_starts([0, 0, 1], np.eye(3)[:2], resolution=4, extent=1.5)
    assert_allclose(grid.starts[1], np.array([-0.5, -1.5, 1]) / np.sqrt(3.5))
    landscape = sx.map_basins(cost, grid.starts)
    assert sx.plot.basins(landscape, grid, left) is left and len(legend(left)) == 2
    image = left.get_images()[0].get_array()
    assert (image[:, :2] == image[0, 0]).all() and (image[:, 2:] != image[0, 0]).any(axis=2).all()

    assert legend(sx.plot.landscape(landscape, ax=middle)) == ["minimum"]
    assert_allclose(middle.collections[0].get_offsets(), [[0, -1]] * 2)

    result = sx.minimize(cost, grid.starts[0], history=True)
    assert legend(sx.plot.convergence(result, right)) == ["AdaptiveLBFGS"]
    assert_allclose(right.lines[0].get_ydata(), result.history.grad_norm)
    with pytest.raises(ValueError, match="history=True"):
        sx.plot.convergence(landscape.result)


def test_a_slice_needs_two_directions():
    with pytest.raises(ValueError, match="two directions"):
        sx.plot.slice_starts(np.eye(2))


@pytest.mark.slow
def test_the_demo_prints_its_results_and_saves_the_picture(tmp_path):
    output = oracles.run_python("-m", "stiefax", "--plot", tmp_path / "basins.png")
    assert [output.count(f"{value}.0000000000") for value in (4, 5, 3)] == [2, 1, 1]
    assert "4 distinct from 10000" in output
    assert float(output.split("against eigh:")[1].split()[0]) < 1e-7
    assert pyplot.imread(tmp_path / "basins.png").std() > 0.1
