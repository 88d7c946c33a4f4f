"""How a run ended. A failure is a value, not an exception, so that one run cannot sink a batch."""


class Status:
    OK = 0
    STALLED = 1
    NOT_FINITE = 2
    CHATTERING = 6
    # The rest are for a sweep's scenarios, which keep their measures.
    INACCURATE = 3
    NEGATIVE = 4
    PEAK_MISSED = 5


# A missed peak is the timeline's fault: the measures are right for the times that it records.
NAMES = ("ok", "stalled", "not finite", "inaccurate", "negative", "ok", "chattering")

ADVICE = {
    Status.OK: "",
    Status.STALLED: (
        "The solver ran out of steps. If the model is stiff (some rates far above the others), use "
        "solver=diffrax.Kvaerno5(), or --set solver.method=kvaerno5. Otherwise a rate may be NaN, "
        "or the solution may blow up. Under Gillespie, there were too many events: use binomial "
        "leaps."
    ),
    Status.NOT_FINITE: (
        "The state became NaN or infinite. Check the rates and rules; "
        "with fixed steps, raise `substeps`."
    ),
    Status.CHATTERING: (
        "A rule chatters: it switches more often than the run can record, as when being on sends "
        "its measure straight back over the threshold. Give it an off_threshold or a min_duration. "
        "If so many switches are meant, record more often, with a smaller timeline.resolution; and "
        "keep to 100 changes of a rate within any window of incidence."
    ),
}
