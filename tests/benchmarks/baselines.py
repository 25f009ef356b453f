"""What people use today: a solver called once a blink. Each returns positions."""

import numpy as np
from scipy.optimize import least_squares


def scipy_loop(anchors_m, ranges_m):
    """Levenberg-Marquardt on differences, with an analytic Jacobian, from the site's centre."""

    def misfit(position_m, at_m, difference_m):
        distance_m = np.linalg.norm(position_m - at_m, axis=1)
        return distance_m[1:] - distance_m[0] - difference_m

    def jacobian(position_m, at_m, _):
        unit = (position_m - at_m) / np.linalg.norm(position_m - at_m, axis=1)[:, None]
        return unit[1:] - unit[0]

    start_m = anchors_m.mean(axis=0)
    return [
        least_squares(misfit, start_m, jacobian, method="lm", args=(anchors_m[n], r[1:] - r[0])).x
        for n, r in ranges_m
    ]


def gtsam_loop(anchors_m, ranges_m):
    """gtsam's pseudorange factors, with the send time as the receiver's clock bias."""
    import gtsam

    noise, found = gtsam.noiseModel.Isotropic.Sigma(1, 0.03), []
    for heard, range_m in ranges_m:
        graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for at_m, measured_m in zip(anchors_m[heard], range_m, strict=True):
            graph.add(gtsam.PseudorangeFactor(0, 1, measured_m, at_m, 0.0, noise))
        start.insert(0, anchors_m.mean(axis=0))
        start.insert(1, 0.0)
        found.append(gtsam.GaussNewtonOptimizer(graph, start).optimize().atPoint3(0))
    return found
