"""The users' answer in a peak, as a protocol's groups read it."""

from typing import Self

import numpy as np

from actors.users import Response
from distroute.arrays import Floats
from distroute.negotiation.peak import nested
from distroute.negotiation.peak.responses import SlotSums
from distroute.negotiation.peak.schedule import Peak
from distroute.negotiation.users.equity_sums import EquitySums


class SlotAnswer(Response):
    """A `Response` whose routes are alternatives. Its derivatives are rough for more than one user."""

    @classmethod
    def of(cls, response: Response, peak: Peak) -> Self:
        answer = cls(response.sums, response.answered).changed(sender=response.sender)
        vars(answer).update(_nesting=peak.nesting, _first=SlotSums.of(response.sums[0, 0], peak.slots))
        return answer

    @property
    def totals(self) -> Floats:
        """(pairs, 4): the users, their time with schedule delay, its squares, and their whole cost."""
        return np.column_stack([self._sums.moments, self._sums.whole_cost])

    @property
    def flow(self) -> Floats:
        return self._sums.flow.reshape(len(self.answered), -1)

    @property
    def paid_flow(self) -> Floats:
        return self._sums.paid_flow.reshape(len(self.answered), -1)

    @property
    def shift(self) -> Floats:
        flow = self._sums.flow
        users = np.maximum(self._sums.users, 1.0)[:, None, None]
        nesting = vars(self)["_nesting"]
        return (nested.diagonal(flow, nesting) - nesting * flow**2 / users).reshape(len(flow), -1)

    @property
    def beta(self) -> Floats:
        return self._sums.sensitivity / np.maximum(self._sums.users, 1.0) / self.logit_scale

    @property
    def offer_jacobian(self) -> Floats:
        paid = self._sums.paid_flow
        nesting = vars(self)["_nesting"]
        return self.logit_scale * self._by_column(
            [nested.product(paid, unit, nesting) for unit in self._units]
        )

    @property
    def time_jacobian(self) -> Floats:
        return -self._by_column([self._sums.diverted(unit, vars(self)["_nesting"]) for unit in self._units])

    def equity_sums(self, time: Floats) -> EquitySums:
        raise TypeError("equity_sums has no form for a peak; list 'peak' in the protocol's `unsupported`")

    @property
    def _sums(self) -> SlotSums:
        first: SlotSums = vars(self)["_first"]
        return first

    @property
    def _units(self) -> list[Floats]:
        shape = self._sums.flow.shape
        return [np.broadcast_to(unit.reshape(shape[1:]), shape) for unit in np.eye(shape[1] * shape[2])]

    def _by_column(self, columns: list[Floats]) -> Floats:
        return np.stack([column.reshape(len(column), -1) for column in columns], axis=2)
