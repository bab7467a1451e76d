"""On-demand vehicles beside fixed-time modes, under logit route choice.

After the short paper that preceded Chen, Kronqvist and Ma (2025), "A choice-based optimization approach for
service operations in multimodal mobility systems", Transportation Research Part C 171. Riders flow as x and
empty vehicles as z.

    utility, -beta_time t - beta_fare p                `problem:Problem.utility`
    objective, sum t (x + empty_weight z)              `problem:OperatingPlan.objective`
    fleet, sum t (x + z) / 60                          `problem:OperatingPlan.vehicles`
    road times between knots                           `piecewise_costs:PiecewiseLinearCosts`
    equilibrium, x = A h(t(x))                         `solvers.equilibrium:RiderEquilibrium.solve`
    its Newton step, I + beta_time S diag(t')          `distroute.network.equilibrium:newton_direction`
    S, the response of link flows to link utilities    `distroute.network.route_loading:RouteLoader.response`
    balance of x + z at road nodes                     `solvers.rebalancing:VehicleBalance`
    derivatives of x by z and the fares                `solvers.operator_plan:OperatorProblem._differentiate`
    threshold rule, share >= epsilon or dropped        `solvers.milp.formulation:Formulation._add_route`
    the window on road flows                           `solvers.milp.window:solve_milp`

`methods` picks among the three methods. Road times are the BPR curves of `distroute.network.costs`.
"""

import inspect
import sys
from types import ModuleType
from typing import Any


class _CallablePackage(ModuleType):
    """`distroute.multimodal` names both this package and the command's function, and stands for both."""

    @property
    def _command(self) -> Any:
        return sys.modules["distroute"]._load("multimodal")

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._command)

    @property
    def __doc__(self) -> str:  # type: ignore[override]
        return f"{self._command.__doc__}\n\n{vars(self)['__doc__']}"

    def __call__(self, *args: Any, **settings: Any) -> Any:
        return self._command(*args, **settings)


sys.modules[__name__].__class__ = _CallablePackage
