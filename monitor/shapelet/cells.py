"""Map the posterior over (tau, ln beta) in cells, quartering those that may hold much of it.

An array of cells has the rows named below, and a column for each cell. Times are in bins. To
*weigh* a cell is to estimate its mass, which is its part of the integral.
"""

import math

import numpy as np

from monitor.jit import inlined, kernel
from monitor.jit.lanes import LANES, in_lanes, minimum, sqrt, where
from monitor.records.arrays import Floats, Integers
from monitor.shapelet.problem import Problem, estimate_nodes
from monitor.shapelet.special import exp, log
from monitor.shapelet.tables import empty_table
from monitor.shapelet.weights import quantile, shares_of, sorted_order

TAU, LN_BETA, TAU_SIZE, LN_BETA_SIZE, LN_MASS, _LN_RISE = range(6)
_ROWS = 6

# The first cells resolve the posterior of a pulse at the threshold, near S/N 6.
_LN_BETA_STEP = 0.29
_TAU_STEPS_PER_BETA = 3
_FEWEST_TAU_STEPS = 4
# This is Vela's range of tau divided by its least beta. A prior with less room can afford finer
# cells.
_USUAL_ROOM = 40
# This bounds the time that a bright pulse takes.
_SPLITS_PER_ROUND = 64
# So many cells are weighed at a time, which keeps their tables in the processor's cache.
_AT_ONCE = 4 * LANES


@kernel
def first_cells(problem: Problem) -> Floats:
    """Return an even grid of unweighed cells, which are narrower in tau where beta is small."""
    earliest, latest = problem.tau_range
    narrowest, widest = problem.ln_beta_range
    tau_range = latest - earliest
    ln_range = widest - narrowest
    fineness = min(max(math.sqrt(_USUAL_ROOM * math.exp(narrowest) / tau_range), 1.0), 2.0)
    widths = math.ceil(fineness * ln_range / _LN_BETA_STEP)
    steps = np.empty(widths, np.int64)
    ln_betas = np.empty(widths)
    count = 0
    for i in range(widths):
        ln_betas[i] = narrowest + ln_range * (i + 0.5) / widths
        wanted = fineness * _TAU_STEPS_PER_BETA * tau_range / math.exp(ln_betas[i])
        steps[i] = max(math.ceil(wanted), _FEWEST_TAU_STEPS)
        count += steps[i]
    cells = np.empty((_ROWS, count))
    cell = 0
    for i in range(widths):
        for j in range(steps[i]):
            cells[TAU, cell] = earliest + tau_range * (j + 0.5) / steps[i]
            cells[LN_BETA, cell] = ln_betas[i]
            cells[LN_BETA_SIZE, cell] = ln_range / widths
            cells[TAU_SIZE, cell] = tau_range / steps[i]
            cell += 1
    return cells


@kernel
def refine(
    problem: Problem, cells: Floats, weighed: int, largest_share: float, rounds: int
) -> Floats:
    """Quarter the cells that may hold over `largest_share` of the integral, up to `rounds` times.

    The first `weighed` cells already have their mass. The result is in order of ln beta, and then
    of tau.
    """
    for rounds_left in range(rounds, -1, -1):
        count = cells.shape[1]
        for first in range(weighed, count, _AT_ONCE):
            some = _in_batches(cells, first, min(first + _AT_ONCE, count))
            found = estimate_nodes(problem, some[TAU], some[LN_BETA])
            _weigh(problem, in_lanes(some), found.ln_density, found.least_rss)
            for cell in range(first, min(first + _AT_ONCE, count)):
                cells[LN_MASS, cell] = some[LN_MASS].flat[cell - first]
                cells[_LN_RISE, cell] = some[_LN_RISE].flat[cell - first]
        if not rounds_left:
            break
        heavy = _heavy(cells, largest_share)
        cells, weighed = _quartered(cells, heavy)
        if weighed == count:
            break
    order = sorted_order(cells[LN_BETA], cells[TAU])
    ordered = np.empty(cells.shape)
    for row in range(_ROWS):
        for cell in range(len(order)):
            ordered[row, cell] = cells[row, order[cell]]
    return ordered


@kernel
def _in_batches(cells: Floats, first: int, stop: int) -> Floats:
    """Return some cells as a table of rows by batches. The last cell fills any spare lanes."""
    table = empty_table((_ROWS, (stop - first + LANES - 1) // LANES))
    for row in range(LN_MASS):
        for batch in range(table.shape[1]):
            for lane in range(LANES):
                table[row, batch, lane] = cells[row, min(first + batch * LANES + lane, stop - 1)]
    return table


@inlined
def _weigh(problem: Problem, cells: Floats, ln_density: Floats, least_rss: Floats) -> None:
    """Fill in ln of each cell's estimated mass, and of how far above that its peak may stand.

    Half a cell from a peak, a fit explains less by a part of about size^2. At the prior's edge the
    greatest value need not be a peak, and the loss is of the first order.
    """
    earliest, latest = problem.tau_range
    narrowest = problem.ln_beta_range[0]
    for batch in range(len(ln_density)):
        tau = cells[TAU, batch]
        ln_beta = cells[LN_BETA, batch]
        tau_size = cells[TAU_SIZE, batch]
        ln_beta_size = cells[LN_BETA_SIZE, batch]
        in_betas = tau_size * exp(-ln_beta)
        size = sqrt(in_betas * in_betas + ln_beta_size * ln_beta_size)
        at_edge = (tau - tau_size < earliest) | (tau + tau_size > latest)
        at_edge = at_edge | (ln_beta - ln_beta_size < narrowest)
        explained = problem.rss / in_lanes(least_rss)[batch, least_rss.shape[1] - 1] - 1
        gain = explained * size * where(at_edge, size + 1, size)
        cells[LN_MASS, batch] = in_lanes(ln_density)[batch] + log(tau_size * ln_beta_size)
        cells[_LN_RISE, batch] = -problem.dof / 2 * log(1 - minimum(gain, 0.99))


@kernel
def _heavy(cells: Floats, largest_share: float) -> Integers:
    """Return 1 for each cell that is to be quartered, and 0 for the rest."""
    count = cells.shape[1]
    least = shares_of(cells[LN_MASS])[1] + math.log(largest_share)
    heavy = np.empty(count, np.int64)
    which = np.empty(count, np.int64)
    found = 0
    ranks = np.empty((2, count))
    ones = np.empty(count)
    for cell in range(count):
        ln_most = cells[LN_MASS, cell] + cells[_LN_RISE, cell]
        heavy[cell] = ln_most > least
        which[found] = cell
        ones[found] = 1.0
        ranks[0, found] = -cells[LN_MASS, cell]
        ranks[1, found] = -ln_most
        found += heavy[cell]
    if found > _SPLITS_PER_ROUND:
        # Half of the splits sharpen the known peak, and half seek others.
        for cell in range(count):
            heavy[cell] = 0
        for by in range(2):
            room = _SPLITS_PER_ROUND // 2
            last = quantile(ranks[by, :found], ones[:found], float(room))
            for i in range(found):
                if ranks[by, i] <= last and room:
                    heavy[which[i]] = 1
                    room -= 1
    return heavy


@kernel
def _quartered(cells: Floats, heavy: Integers) -> tuple[Floats, int]:
    """Return the cells that stay whole followed by the quarters of the rest, and how many stay."""
    count = whole = len(heavy)
    for cell in range(count):
        whole -= heavy[cell]
    new = np.empty((_ROWS, 4 * count - 3 * whole))
    column = 0
    for cell in range(count):
        if not heavy[cell]:
            for row in range(_ROWS):
                new[row, column] = cells[row, cell]
            column += 1
    # With this loop outermost, the sort finds long runs that are already in order.
    for wider in (-0.25, 0.25):
        for cell in range(count):
            if heavy[cell]:
                tau_size = cells[TAU_SIZE, cell]
                ln_beta_size = cells[LN_BETA_SIZE, cell]
                for later in (-0.25, 0.25):
                    new[TAU, column] = cells[TAU, cell] + later * tau_size
                    new[LN_BETA, column] = cells[LN_BETA, cell] + wider * ln_beta_size
                    new[TAU_SIZE, column] = tau_size / 2
                    new[LN_BETA_SIZE, column] = ln_beta_size / 2
                    column += 1
    return new, whole


def middles(parts: int) -> Floats:
    """Return the midpoints of so many equal parts of the interval from 0 to 1."""
    return (np.arange(parts) + 0.5) / parts
