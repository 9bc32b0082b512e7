"""The methods. Each is two pure functions, for `solve` or for a loop of your own:

`state = method.init(problem, x0)` and `state = method.step(problem, state)`, with the estimate
in `state.x`.
"""

from jaxvi.methods.anchored_extragradient import AnchoredExtragradient
from jaxvi.methods.cyclic_halfspaces import CyclicHalfspaces
from jaxvi.methods.direct_splitting import DirectSplitting
from jaxvi.methods.ellipsoid import Ellipsoid
from jaxvi.methods.explicit_projection import ExplicitProjection
from jaxvi.methods.extragradient import Extragradient
from jaxvi.methods.forward_backward_forward import ForwardBackwardForward
from jaxvi.methods.forward_reflected_backward import ForwardReflectedBackward
from jaxvi.methods.golden_ratio import GoldenRatio
from jaxvi.methods.interior_point import InteriorPoint
from jaxvi.methods.iusem_svaiter import IusemSvaiter
from jaxvi.methods.newton import Newton
from jaxvi.methods.outer_approximation import OuterApproximation
from jaxvi.methods.parallel_halfspaces import ParallelHalfspaces
from jaxvi.methods.pivoting import Pivoting
from jaxvi.methods.popov import Popov
from jaxvi.methods.projected_gradient import ProjectedGradient
from jaxvi.methods.reflected_gradient import ReflectedGradient
from jaxvi.methods.relaxed_projection import RelaxedProjection
from jaxvi.methods.relaxed_splitting import RelaxedSplitting
from jaxvi.methods.restarted import Restarted

__all__ = [
    "AnchoredExtragradient",
    "CyclicHalfspaces",
    "DirectSplitting",
    "Ellipsoid",
    "ExplicitProjection",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "GoldenRatio",
    "InteriorPoint",
    "IusemSvaiter",
    "Newton",
    "OuterApproximation",
    "ParallelHalfspaces",
    "Pivoting",
    "Popov",
    "ProjectedGradient",
    "ReflectedGradient",
    "RelaxedProjection",
    "RelaxedSplitting",
    "Restarted",
]
