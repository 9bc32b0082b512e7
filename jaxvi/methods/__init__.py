"""The methods. Each is two pure functions, for `solve` or for a loop of your own:

`state = method.init(problem, x0)` and `state = method.step(problem, state)`, with the estimate
in `state.x`.
"""

from jaxvi._form.reports import Report
from jaxvi.methods._defaults import default
from jaxvi.methods.averaged import Averaged
from jaxvi.methods.base import Method, list_methods
from jaxvi.methods.chain import Chain
from jaxvi.methods.cutting.ellipsoid import Ellipsoid
from jaxvi.methods.first_order.anchored_extragradient import AnchoredExtragradient
from jaxvi.methods.first_order.extragradient import Extragradient
from jaxvi.methods.first_order.forward_backward_forward import ForwardBackwardForward
from jaxvi.methods.first_order.forward_reflected_backward import ForwardReflectedBackward
from jaxvi.methods.first_order.from_optax import FromOptax
from jaxvi.methods.first_order.golden_ratio import GoldenRatio
from jaxvi.methods.first_order.mirror_prox import MirrorProx
from jaxvi.methods.first_order.popov import Popov
from jaxvi.methods.first_order.projected_gradient import ProjectedGradient
from jaxvi.methods.first_order.reflected_gradient import ReflectedGradient
from jaxvi.methods.first_order.restarted import Restarted
from jaxvi.methods.halfspaces.cyclic_halfspaces import CyclicHalfspaces
from jaxvi.methods.halfspaces.iusem_svaiter import IusemSvaiter
from jaxvi.methods.halfspaces.outer_approximation import OuterApproximation
from jaxvi.methods.halfspaces.parallel_halfspaces import ParallelHalfspaces
from jaxvi.methods.newton.interior_point import InteriorPoint
from jaxvi.methods.newton.semismooth import Newton
from jaxvi.methods.pace import Pace
from jaxvi.methods.pivoting.active_set import ActiveSet
from jaxvi.methods.pivoting.principal import Pivoting
from jaxvi.methods.splitting.direct_splitting import DirectSplitting
from jaxvi.methods.splitting.explicit_projection import ExplicitProjection
from jaxvi.methods.splitting.relaxed_projection import RelaxedProjection
from jaxvi.methods.splitting.relaxed_splitting import RelaxedSplitting
from jaxvi.methods.stochastic.stochastic_extragradient import StochasticExtragradient
from jaxvi.methods.stochastic.variance_reduced import VarianceReduced

__all__ = [
    "ActiveSet",
    "AnchoredExtragradient",
    "Averaged",
    "Chain",
    "CyclicHalfspaces",
    "DirectSplitting",
    "Ellipsoid",
    "ExplicitProjection",
    "Extragradient",
    "ForwardBackwardForward",
    "ForwardReflectedBackward",
    "FromOptax",
    "GoldenRatio",
    "InteriorPoint",
    "IusemSvaiter",
    "Method",
    "MirrorProx",
    "Newton",
    "OuterApproximation",
    "Pace",
    "ParallelHalfspaces",
    "Pivoting",
    "Popov",
    "ProjectedGradient",
    "ReflectedGradient",
    "RelaxedProjection",
    "RelaxedSplitting",
    "Report",
    "Restarted",
    "StochasticExtragradient",
    "VarianceReduced",
    "default",
]

_GENERAL = {"Averaged", "Chain", "Method", "Pace", "Report", "default"}
list_methods({name: globals()[name] for name in set(__all__) - _GENERAL})
