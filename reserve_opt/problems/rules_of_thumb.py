"""Sets a confirmed front beside the best design that a simple rule gives."""

import math
from collections.abc import Sequence
from dataclasses import replace

from reserve_opt.problems.solution import Confirmation, RuleOfThumb, Solution


def beside(
    found: Confirmation,
    name: str,
    simple: Solution,
    objective: str,
    sign: float,
    rivals: Sequence[Solution] = (),
) -> Confirmation:
    """With the rule, and a sentence on it. That is a warning if the search did clearly worse.

    The rule is compared with the best of the `rivals`, which by default are the whole front.
    """
    if not found.front:
        doubt = f"The search missed a feasible plan: take {name}."
        return replace(found, warnings=(*found.warnings, doubt), conclusive=False)
    rule = compared(name, simple, rivals or found.front, objective, sign)
    if rule.gain < 0 and rule.exceeds_error:
        doubt = _in_words(rule)
        return replace(found, rule_of_thumb=rule, warnings=(*found.warnings, doubt))
    return replace(found, rule_of_thumb=rule, notes=(*found.notes, _in_words(rule)))


def compared(
    name: str, simple: Solution, front: Sequence[Solution], objective: str, sign: float
) -> RuleOfThumb:
    """`sign` is 1 if the objective is minimized, and −1 if it is maximized."""
    best = min(front, key=lambda solution: sign * solution.objectives[objective])
    value = simple.objectives[objective]
    lead = sign * (value - best.objectives[objective]) + 0.0
    error = sum(each.numerical_error.get(objective, 0) for each in (best, simple))
    gain = lead / abs(value) if value else math.copysign(math.inf, lead) if lead else 0.0
    return RuleOfThumb(name, simple, objective, float(gain), bool(abs(lead) > error))


def _in_words(rule: RuleOfThumb) -> str:
    value = rule.solution.objectives[rule.objective]
    simple = f"The best plan by a simple rule takes {rule.name}: {rule.objective} {value:.6g}."
    if not rule.gain:
        return f"{simple} The front's best is no better."
    size = f"{100 * abs(rule.gain):.3g}% " if math.isfinite(rule.gain) else ""
    verdict = f"{simple} The front's best is {size}{'better' if rule.gain > 0 else 'worse'}"
    if rule.objective not in rule.solution.numerical_error:
        return f"{verdict}."
    return f"{verdict}, by {'more' if rule.exceeds_error else 'less'} than the numerical error."
