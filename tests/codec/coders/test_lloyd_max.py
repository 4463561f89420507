import numpy as np
import pytest
from scipy import integrate, stats

from todpack.codec._coders.lloyd_max import lloyd_max


@pytest.mark.parametrize(
    ("bits", "thresholds", "levels", "gamma"),
    [
        (1, [0], [0.7979], 1.570796),
        (2, [0, 0.9816], [0.4528, 1.5104], 1.133121),
        (3, [0, 0.5005, 1.0500, 1.7479], [0.2451, 0.7560, 1.3439, 2.1519], 1.035784),
    ],
)
def test_the_published_values(bits, thresholds, levels, gamma):
    quantiser = lloyd_max(bits)
    assert quantiser.thresholds == pytest.approx(thresholds, abs=6e-5)
    assert quantiser.levels == pytest.approx(levels, abs=6e-5)
    assert quantiser.gamma == pytest.approx(gamma, abs=1e-6)


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_conditions_for_least_error_hold(bits):
    quantiser = lloyd_max(bits)
    edges, levels = np.append(quantiser.thresholds, 12), quantiser.levels
    assert edges[1:-1] == pytest.approx((levels[1:] + levels[:-1]) / 2, abs=1e-9)
    centroids = stats.truncnorm.mean(edges[:-1], edges[1:])
    assert levels == pytest.approx(centroids, abs=1e-9)

    def squared_error(x, level):
        return (x - level) ** 2 * np.exp(-x * x / 2) / np.sqrt(2 * np.pi)

    cells = zip(edges, edges[1:], levels, strict=False)
    distortion = 2 * sum(integrate.quad(squared_error, a, b, (level,))[0] for a, b, level in cells)
    assert quantiser.gamma == pytest.approx(1 / (1 - distortion), rel=1e-9)
