"""Gated rows: each holds only a part of its rotation, and neither end goes on anywhere."""

FEWEST_GATED_BINS = 16
"""Fewer cannot hold both a pulse and the noise by which it is measured."""
# A `tsamp` of three digits misses the period by less.
_WHOLE_TOLERANCE = 0.01
# A few times the model's least width. A narrower gate is a mistake of unit.
_NARROWEST_TURNS = 0.003


def gated_tsamp_s(tsamp_s: float | None, nbin: int, period_s: float) -> float | None:
    """`tsamp_s` if such rows are gated, and None if they are whole rotations.

    Raises ValueError, with the cause, if they can be neither.
    """
    if tsamp_s is None:
        return None
    row_s = nbin * tsamp_s
    if abs(row_s - period_s) <= max(_WHOLE_TOLERANCE * period_s, min(tsamp_s, period_s / nbin)):
        return None
    if _NARROWEST_TURNS * period_s <= row_s < period_s:
        return tsamp_s
    part = "longer than" if row_s > period_s else f"under {_NARROWEST_TURNS:.1%} of"
    raise ValueError(
        f"{nbin} bins of {tsamp_s:g} s last {row_s:.4g} s, "
        f"which is {part} the period of {period_s:g} s"
    )


def bin_width_s(tsamp_s: float | None, nbin: int, period_s: float) -> float:
    return tsamp_s or period_s / nbin


def bins_per_turn(tsamp_s: float | None, nbin: int, period_s: float) -> float:
    return period_s / tsamp_s if tsamp_s else nbin
