"""How a window is to be fitted. Nothing here imports bilby, which takes seconds."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from monitor.records.shapelet import MAX_ORDERS

if TYPE_CHECKING:
    from monitor.analysis.informed import Shapes

QUADRATURE, USUAL_SAMPLER = "quadrature", "dynesty"


@dataclass(frozen=True)
class Method:
    sampler: str = QUADRATURE
    """Or the name of one of bilby's."""
    sampler_kwargs: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    time_unit: str = "d"
    """Of the times in the result and in `priors`: d, s, ms, us or ns."""
    priors: Mapping[str, Any] = field(default_factory=dict)
    """bilby's priors, over the model's own; see `read_prior_file`. They need a sampler."""
    shapes: "Shapes | None" = None
    """An informed prior, in place of the model's; see `learn_shapes`. It needs the quadrature."""


def beyond_quadrature(shapelets: tuple[int, ...], has_priors: bool) -> str | None:
    """What, of a model with shapelets of these orders, the quadrature cannot do."""
    if len(shapelets) > 1:
        return "several shapelets"
    if shapelets[0] > MAX_ORDERS:
        return f"more than {MAX_ORDERS} orders"
    return "the priors of a file" if has_priors else None
