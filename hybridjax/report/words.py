"""Study keys and measures in plain words, for axes and headlines. Tables keep the keys."""

import re

_OF_A_RULE = {
    "threshold": "Threshold for {}",
    "off_threshold": "Threshold for ending {}",
    "step": "Step of {}",
    "value": "Strength of {}",
    "delay": "Delay of {}",
    "min_duration": "Shortest {}",
    "not_before": "Earliest start of {}",
    "times": "Times of {}",
}
_OF_A_TIER = {"thresholds": "Threshold", "values": "Factor", "costs": "Cost"}
_OF_A_TABLE = {
    "parameters": "{}",
    "initial": "Initial {}",
    "inputs": "Input {}",
    "cost": "Weight of {} in the cost",
    "timeline": "Timeline's {}",
    "network": "Network's {}",
    "strata": "Strata's {}",
    "reporting": "Share of {} that is reported",
}
_OF_A_CALL = {
    "time_on": "Time under {}",
    "burden": "Burden of {}",
    "switches": "Switches of {}",
    "peak": "Peak of {}",
    "final": "Final {}",
    "mean": "Mean of {}",
    "integral": "Integral of {}",
    "count": "Total {}",
}
_MEASURES = {"peak_time": "Time to the peak", "reach_time": "Time to reach every region"}
_CALL = re.compile(r"(\w+)\(([^()]*)\)")


def key_words(key: str) -> str:
    """`policy.lockdown.threshold.Norte` is "Threshold for lockdown (Norte)"."""
    table, *parts = key.split(".")
    if table == "policy" and len(parts) > 1:
        rule, field, *rest = parts
        rule = "the rule" if rule == "when" else rule.replace("_", " ")
        if field in _OF_A_TIER and rest[:1] and rest[0].isdigit():
            where = f" ({', '.join(rest[1:])})" * bool(rest[1:])
            return f"{_OF_A_TIER[field]} {int(rest[0]) + 1} of {rule}{where}"
        words = _OF_A_RULE[field].format(rule) if field in _OF_A_RULE else f"{field} under {rule}"
    elif table in _OF_A_TABLE and parts:
        name, *rest = parts
        words = _OF_A_TABLE[table].format(name)
    else:
        return key
    return f"{words} ({', '.join(rest)})" if rest else words


def measure_words(name: str) -> str:
    """`time_on(lockdown)` is "Time under lockdown". Other formulas stay as they are written."""
    if name in _MEASURES:
        return _MEASURES[name]
    call = _CALL.fullmatch(name)
    if call and call[1] in _OF_A_CALL:
        return _OF_A_CALL[call[1]].format(call[2])
    if not name.isidentifier() or len(name) == 1:
        return name
    words = name.replace("_", " ")
    return words[0].upper() + words[1:]


def mid_sentence(words: str) -> str:
    """Without the capital, unless that is a symbol's, as in "R0"."""
    return words[0].lower() + words[1:] if words[1:2].islower() else words


def counted(count: int, noun: str) -> str:
    """For a noun whose plural ends in s."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
