"""Work that only Python can do beside the loop, and the result that it adds to."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._numerics.switch import XpScalar
from .._state import State
from .._status import Starts
from .loop import Entry, Loop, Run
from .remarks import Remarks


class LowerBound(NamedTuple):
    """Estimates of numbers, of which the optimal value is not below the least.

    The optimum may be noisier than the measure found, so no one standard error would do.
    """

    value: Float[Array, " k"]
    stderr: Float[Array, " k"]


class Result(NamedTuple):
    state: State
    status: XpScalar
    steps: XpScalar
    history: Entry
    is_nonconvex: XpScalar = False
    """As a trace found it. From Python, the `remarks` say."""
    remarks: Remarks | None = None
    notes: tuple[str, ...] = ()
    lower: LowerBound | None = None
    """If there is a sharper one than the state's own."""
    starts: Starts | None = None


class Review:
    """One is made for each solve, and may remember what it likes."""

    def begin(self, state: State) -> None:
        """It may refuse the problem, on seeing the first state."""

    def vetted(self, state: State) -> State:
        """After each search."""
        return state

    def may_improve(self, run: Run) -> bool:
        """Whether `finished` will look for a better answer than this one."""
        return False

    def finished(self, loop: Loop, run: Run) -> Run:
        """Once the loop has ended by itself."""
        return run

    def described(self, result: Result) -> Result:
        """With whatever it has found so far, however the solve ends."""
        return result
