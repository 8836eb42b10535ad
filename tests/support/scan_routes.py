"""Forcing each route of a scan, and the points of a grid written out."""

import itertools

import numpy as np

from fastpix._base import costs
from fastpix.evaluation.scans import route
from fastpix.evaluation.scans.route import ForcedScan, ScanRoute
from fastpix.evaluation.scans.scan import checked_grid
from fastpix.evaluation.scans.scanner import Scanner

WAYS = {
    "batch": ForcedScan(ScanRoute.BATCH),
    "restricted": ForcedScan(ScanRoute.RESTRICTED),
    "line": ForcedScan(ScanRoute.LINE, sparse=True),
    "plane": ForcedScan(ScanRoute.PLANE, sparse=False),
    "chain": ForcedScan(ScanRoute.CHAIN, sparse=False, lanes=True),
    "chain of thick links": ForcedScan(ScanRoute.CHAIN, sparse=False, lanes=True),
    "chain without lanes": ForcedScan(ScanRoute.CHAIN, sparse=True, lanes=False),
}


def force(way, patch):
    patch.setattr(route, "FORCED", WAYS[way])
    if way == "chain of thick links":
        patch.setattr(costs, "THIN_PIVOTS", 3)


def route_taken(model, axes):
    engine = model._engine
    grid = checked_grid(engine, np.ones(model.n), axes)
    return Scanner.prepare(engine, grid, route.choose(engine, grid, engine.threads)).choice.route


def batch_of(sigma, axes):
    """One σ for each point of a grid, with the last axis running fastest."""
    rows = []
    for point in itertools.product(*axes.values()):
        row = np.array(sigma, np.result_type(np.asarray(sigma), float, *map(np.asarray, axes.values())))
        for key, value in zip(axes, point, strict=True):
            row[np.array(key)] = value
        rows.append(row)
    return np.array(rows)
