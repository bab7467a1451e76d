"""A linear or mixed-integer program on HiGHS, which keeps its basis from one objective to the next."""

import threading
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any, Literal, NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array

from distroute.arrays import Flags, Floats
from distroute.errors import DistrouteError, InputError

_STATUS = highspy.HighsModelStatus
_QUICK_NONZEROS = 5_000  # a linear program this small ends before Ctrl-C could be missed


class ProgramSolution(NamedTuple):
    status: Literal["optimal", "infeasible", "time limit"]
    values: Floats | None  # the best point found
    gap: float  # relative, of a mixed-integer program


class LinearProgram:
    """`rows` bounds `matrix @ x` and `columns` bounds x, as (lower, upper). The minimum must be finite."""

    def __init__(
        self,
        matrix: Any,
        rows: tuple[Floats, Floats],
        columns: tuple[Floats, Floats],
        integer: Flags | None = None,
        **options: float | str,
    ):
        self._highs = highs = highspy.Highs()
        for name, value in {"output_flag": False, **options}.items():
            highs.setOptionValue(name, value)
        matrix = csr_array(matrix)
        added = (
            highs.addVars(matrix.shape[1], *columns),
            highs.addRows(
                matrix.shape[0], *rows, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
            ),
        )
        # HiGHS would go on without the rows that it refused, and call the answer optimal.
        if highspy.HighsStatus.kError in added:
            largest = np.abs(matrix.data).max(initial=0)
            raise InputError(
                f"HiGHS refused the program, whose coefficients reach {largest:.3g}; "
                "check the units of capacity and demand"
            )
        self._all = np.arange(matrix.shape[1], dtype=np.int32)
        self._mixed = integer is not None and bool(integer.any())
        if self._mixed:
            highs.changeColsIntegrality(len(self._all), self._all, np.asarray(integer, dtype=np.uint8))

    def minimise(self, cost: Floats, hint: Mapping[int, float] | None = None) -> ProgramSolution:
        """`hint` gives some columns' values, which HiGHS tries to complete into a first point."""
        highs = self._highs
        highs.changeColsCost(len(cost), self._all, cost)
        if hint:
            highs.setSolution(len(hint), np.fromiter(hint, np.int32), np.fromiter(hint.values(), float))
        self._run()
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible):
            return ProgramSolution("infeasible", None, np.inf)
        if status not in (_STATUS.kOptimal, _STATUS.kTimeLimit):
            raise DistrouteError(
                f"HiGHS stopped with {highs.modelStatusToString(status)!r}; check the scale of the data"
            )
        found = status == _STATUS.kOptimal or info.primal_solution_status == highspy.kSolutionStatusFeasible
        return ProgramSolution(
            "optimal" if status == _STATUS.kOptimal else "time limit",
            np.array(highs.getSolution().col_value) if found else None,
            info.mip_gap if self._mixed else 0.0,
        )

    def _run(self) -> None:
        """Python acts on Ctrl-C only between calls, so a long solve runs in a thread while this one waits."""
        highs = self._highs
        if not self._mixed and highs.getNumNz() < _QUICK_NONZEROS:
            highs.run()
            return
        solved: Future[Any] = Future()

        def solve() -> None:
            try:
                solved.set_result(highs.run())
            except BaseException as error:
                solved.set_exception(error)

        thread = threading.Thread(target=solve, name="HiGHS", daemon=True)
        try:
            thread.start()
            while not wait([solved], timeout=0.1).done:
                pass
        except BaseException:
            highs.setOptionValue("time_limit", 0.0)  # it stops at its next look at the clock
            raise
        thread.join()
        solved.result()
