"""Road traffic: read a network in the TNTP format, and find its user equilibrium."""

from jaxvi.traffic.assignment import Assignment, assign
from jaxvi.traffic.flow_files import read_flows
from jaxvi.traffic.network import Network
from jaxvi.traffic.routes import Routes
from jaxvi.traffic.tntp import read_tntp

__all__ = ["Assignment", "Network", "Routes", "assign", "read_flows", "read_tntp"]
