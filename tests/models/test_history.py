import numpy as np

from rvcast.pipeline.models.inputs.history import once_liquid
from tests.grids import grid_of


def test_a_thin_early_life_is_left_out_only_once_the_contract_is_liquid():
    rng = np.random.default_rng(0)
    traded = np.append(np.linspace(0.02, 0.4, 50), np.ones(40))[:, None, None]
    grid = grid_of(rng.normal(size=(90, 96, 1)) * (rng.random((90, 96, 1)) < traded))
    assert once_liquid(grid, slice(0, 90)) == slice(50, 90)
    assert once_liquid(grid, slice(55, 90)) == slice(55, 90)
    # A fit before then sees nothing of what is to come, and keeps enough to be fitted on.
    assert once_liquid(grid, slice(0, 30)) == once_liquid(grid.sessions(slice(30)), slice(0, 30))
    assert once_liquid(grid, slice(0, 30)).start <= 10
