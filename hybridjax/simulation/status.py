"""How a run ended. A failure is a value, not an exception, so that one run cannot sink a batch."""


class Status:
    OK = 0
    STALLED = 1
    NOT_FINITE = 2


NAMES = ("ok", "stalled", "not finite")

ADVICE = (
    "",
    "The solver ran out of steps. If the model is stiff (some rates far above the others), use "
    "solver=diffrax.Kvaerno5(), or --set solver.method=kvaerno5. Otherwise a rate may be NaN, or the "
    "solution may blow up. Under Gillespie, there were too many events: use binomial leaps.",
    "The state became NaN or infinite. Check the rates and rules; with fixed steps, raise `substeps`.",
)
