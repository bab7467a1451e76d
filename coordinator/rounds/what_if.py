"""A finished negotiation's travellers on the hosts again, for equilibria under other offers or conditions."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from coordinator.rounds.deployment import Deployment, open_hosts
from coordinator.rounds.hosting.memory_check import require_memory
from coordinator.rounds.messaging.accounts import Accounts
from coordinator.rounds.messaging.router import Router
from coordinator.session import Session
from distroute.negotiation.problem import Problem
from distroute.negotiation.settings import NegotiateSettings
from distroute.negotiation.users.behaviour import Behaviour
from distroute.network.routes import joined
from distroute.network.stored_routes import parts_of, stored


@contextmanager
def deployed(problem: Problem, settings: NegotiateSettings, session: Session) -> Iterator[Deployment]:
    """Its users choose by logit, with no radio between. Large route sets go into the workers' store."""
    plain = NegotiateSettings.model_validate({"seed": settings.seed})
    require_memory(problem, plain, session)
    whole = joined([part.routes.get() for part in parts_of(problem.routes)])
    routes = stored(replace(whole, route_ids=None), session.executor)
    problem = replace(problem, routes=routes, sites=(), hedge=(), budget=None)
    del whole
    with open_hosts(session) as hosts:
        one_rsu = np.zeros(problem.network.link_count, dtype=int)
        deployment = Deployment(Router(hosts, Accounts(False)), session.workers, Behaviour, one_rsu, None)
        deployment.use(problem, plain)
        yield deployment
